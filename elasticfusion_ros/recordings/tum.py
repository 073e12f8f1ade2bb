"""Folders whose images are listed in text files: TUM RGB-D, and ICL-NUIM's version of it."""

import logging
import re
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.recordings import calibration, stamps
from elasticfusion_ros.recordings.images import read_images
from elasticfusion_ros.recordings.poses import read_trajectory
from elasticfusion_ros.recordings.source import Shot, Source
from elasticfusion_ros.recordings.text import Row, read_table

DESCRIPTION = "depth.txt and rgb.txt (TUM RGB-D), associations.txt (ICL-NUIM)"
DEPTH_SCALE = 5000.0

_log = logging.getLogger(__name__)
_FARTHEST_COLOUR_S = 0.07  # two frames: one dropped colour image leaves no depth image bare
_ICL_NAME = re.compile(r"traj\dn?_frei_png")
_LIST_LINE = "a stamp and then an image's path"
_PAIR_LINE = "'stamp depth/image stamp rgb/image'"
_PAIR = re.compile(r"(\S+) (.+?\.\w+) (\S+) (.+)")

_Images = dict[float, Path]


def find(folder: Path) -> Source | None:
    """The recording in `folder`, if it has this layout."""
    depth_list, pair_list = folder / "depth.txt", folder / "associations.txt"
    icl_truths = sorted(folder.glob("[!.]*.gt.freiburg"))
    name = folder.resolve().name
    is_icl = bool(icl_truths or _ICL_NAME.search(name))
    if depth_list.is_file():
        table = read_table(depth_list)
        colour_list = folder / "rgb.txt"
        colour_rows = read_table(colour_list).rows if colour_list.is_file() else []
        depths, colours = _listed(table.rows), _listed(colour_rows)
        unit_s = _unit_s(depths, is_icl)
        partners = _associate(sorted(depths), sorted(colours), unit_s)
    elif pair_list.is_file():
        table = read_table(pair_list)
        pairs = [_split_pair(row) for row in table.rows]
        depths, colours = (_listed([pair[side] for pair in pairs]) for side in (0, 1))
        unit_s = _unit_s(depths, is_icl)
        partners = {float(depth.fields[0]): float(colour.fields[0]) for depth, colour in pairs}
    else:
        return None

    if bare := len(depths) - len(partners):
        _log.warning(
            "%d of %d depth images have no colour image of the same moment in rgb.txt: "
            "they are tracked by geometry alone.",
            bare,
            len(depths),
        )
    colour_paths = {stamp: colours[partner] for stamp, partner in partners.items()}
    # The header of a TUM list names the sequence, even after the folder is renamed.
    known = calibration.ICL_NUIM if is_icl else calibration.freiburg_intrinsics(table.header + name)
    stated = folder / "calibration.txt"
    truth = next(filter(Path.is_file, [folder / "groundtruth.txt", *icl_truths]), None)
    return Source(
        layout="ICL-NUIM" if is_icl else "TUM RGB-D",
        shots=[
            Shot(stamp, partners.get(stamp), partial(read_images, path, colour_paths.get(stamp)))
            for stamp, path in sorted(depths.items())
        ],
        depth_scale=DEPTH_SCALE,
        stamp_unit_s=unit_s,
        read_intrinsics=lambda: calibration.read_intrinsics(stated) if stated.exists() else known,
        read_ground_truth=lambda: read_trajectory(truth) if truth else None,
    )


def _listed(rows: list[Row]) -> _Images:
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
    """Each depth stamp's colour stamp. One that is left over shares its neighbour's."""
    if not depths or not colours:
        return {}
    depth_s, colour_s = np.array(depths) * unit_s, np.array(colours) * unit_s
    partners = stamps.associate(depth_s, colour_s, stamps.SAME_MOMENT_S)
    partners = np.where(partners < 0, stamps.nearest(colour_s, depth_s), partners)
    near = np.flatnonzero(np.abs(colour_s[partners] - depth_s) <= _FARTHEST_COLOUR_S)
    if not len(near):
        raise InputError(
            f"The stamps in rgb.txt ({colours[0]:.3f} to {colours[-1]:.3f}) match none in "
            f"depth.txt ({depths[0]:.3f} to {depths[-1]:.3f}): put both on one clock, or remove "
            "rgb.txt to track by depth alone."
        )
    return {depths[index]: colours[partners[index]] for index in near}
