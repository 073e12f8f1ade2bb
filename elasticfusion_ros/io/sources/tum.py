"""Folders whose images are listed in text files: TUM RGB-D, ICL-NUIM and ETH3D."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.io.sources import calibration, stamps
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import read_images
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Shot, Source
from elasticfusion_ros.io.sources.text import Row, read_table

DESCRIPTION = "depth.txt and rgb.txt, or associations.txt"
DEPTH_SCALE = 5000.0

_PAIR_LISTS = ("associations.txt", "associated.txt", "associate.txt", "association.txt")
_ICL_NAME = re.compile(r"traj\dn?_frei_png")
_LIST_LINE = "a stamp and then an image's path"
_PAIR_LINE = "'stamp depth/image stamp rgb/image'"
_PAIR = re.compile(r"(\S+) (.+?\.\w+) (\S+) (.+)")

_Images = dict[float, Path]


def suits(folder: Path) -> bool:
    """Whether the folder has a list of images."""
    return child(folder, "depth.txt", *_PAIR_LISTS) is not None


def read(folder: Path) -> Source:
    """Read a folder for which `suits` is true."""
    icl_truths = sorted(folder.glob("[!.]*.gt.freiburg"))
    name = folder.resolve().name
    is_icl = bool(icl_truths or _ICL_NAME.search(name))
    if depth_list := child(folder, "depth.txt"):
        table = read_table(depth_list)
        colour_list = child(folder, "rgb.txt", "color.txt")
        colour_rows = read_table(colour_list).rows if colour_list else []
        depths, colours = _listed(table.rows), _listed(colour_rows)
        unit_s = _unit_s(depths, is_icl)
        partners = _associate(sorted(depths), sorted(colours), unit_s)
    else:
        table = read_table(child(folder, *_PAIR_LISTS) or folder / _PAIR_LISTS[0])
        pairs = [_split_pair(row) for row in table.rows]
        depths, colours = (_listed([pair[side] for pair in pairs]) for side in (0, 1))
        unit_s = _unit_s(depths, is_icl)
        partners = {float(depth.fields[0]): float(colour.fields[0]) for depth, colour in pairs}

    colour_paths = {stamp: colours[partner] for stamp, partner in partners.items()}
    # The header of a TUM list names the sequence, even after the folder is renamed.
    known = calibration.ICL_NUIM if is_icl else calibration.freiburg_intrinsics(table.header + name)
    truth = child(folder, "groundtruth.txt") or next(iter(icl_truths), None)
    is_eth3d = known is None and child(folder, "associated.txt") is not None
    return Source(
        layout="ICL-NUIM" if is_icl else "ETH3D" if is_eth3d else "TUM RGB-D",
        shots=[
            Shot(stamp, partners.get(stamp), partial(read_images, path, colour_paths.get(stamp)))
            for stamp, path in sorted(depths.items())
        ],
        depth_scale=DEPTH_SCALE,
        stamp_unit_s=unit_s,
        read_intrinsics=lambda: find_intrinsics(folder) or known,
        read_ground_truth=lambda: read_trajectory(truth) if truth else None,
    )


def _listed(rows: Sequence[Row]) -> _Images:
    images: _Images = {}
    for row in rows:
        if len(row.fields) < 2:
            raise row.error(_LIST_LINE)
        path = row.path.parent / " ".join(row.fields[1:]).replace("\\", "/")
        if images.setdefault(row.number(0, _LIST_LINE), path) != path:
            raise row.error("a stamp that no other image has, with all its digits")
    return images


def _split_pair(row: Row) -> tuple[Row, Row]:
    """The depth half of a line, then the colour half. Files come in both orders."""
    match = _PAIR.fullmatch(" ".join(row.fields))
    if match is None:
        raise row.error(_PAIR_LINE)
    first, second = (Row(row.path, row.line, [match[at], match[at + 1]]) for at in (1, 3))
    colour_first = match[4].lower().count("depth") > match[2].lower().count("depth")
    return (second, first) if colour_first else (first, second)


def _unit_s(depths: _Images, is_icl: bool) -> float:
    counted = is_icl and all(stamp.is_integer() for stamp in depths)
    return stamps.FRAME_S if counted else stamps.guess_unit_s(np.array(sorted(depths)))


def _associate(depths: list[float], colours: list[float], unit_s: float) -> dict[float, float]:
    """The colour stamp of each depth stamp that has one."""
    remedy = "put rgb.txt and depth.txt on one clock, or remove rgb.txt to track by depth alone"
    partners = stamps.pair_images(np.array(depths) * unit_s, np.array(colours) * unit_s, remedy)
    return {depths[index]: colours[other] for index, other in enumerate(partners) if other >= 0}
