"""Folders whose images are listed in text files: TUM RGB-D, ICL-NUIM and ETH3D."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import calibration, stamps
from elasticfusion_ros.io.sources.calibration import Intrinsics
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.image_lists import PAIR_LISTS, ImageLists, UselessListError
from elasticfusion_ros.io.sources.numbering import to_shots
from elasticfusion_ros.io.sources.pose_files import find_ground_truth
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Source
from elasticfusion_ros.io.sources.streams import find_streams
from elasticfusion_ros.wording import Option

DESCRIPTION = "depth.txt and rgb.txt, or associations.txt"
DEPTH_SCALE = 5000.0

_ICL_NAME = re.compile(r"traj\dn?_frei_png")
# ICL-NUIM's camera starts unturned, on the z axis, between two and three metres back.
_ICL_START = re.compile(r"\S+(\s+-?0(\.0*)?){2}\s+-2\.\d+(\s+-?0(\.0*)?){3}\s+1(\.0*)?\s")


def suits(folder: Path) -> bool:
    """Whether the folder has a list of images."""
    return child(folder, "depth.txt", *PAIR_LISTS) is not None


def read(folder: Path, frames_needed: int | None = None) -> Source:
    """Read a folder for which `suits` is true."""
    icl_truth = min(folder.glob("[!.]*.gt.freiburg"), default=None)
    truth, name = child(folder, "groundtruth.txt"), folder.resolve().name
    is_icl = bool(icl_truth or _ICL_NAME.search(name) or _starts_like_icl(truth))
    lists = ImageLists(folder, frames_needed)
    try:
        shots, unit_s, findings = lists.shots(counts_frames=is_icl)
    except UselessListError as error:
        shots, unit_s = to_shots(*error.files or _unlisted(folder, error))
        findings = [
            Finding(
                Cause.CLOCK,
                f"{error}, so the images are taken in the order of their names: list each with "
                f"the time at which it was taken, or give the rate with {Option.FPS}.",
            )
        ]

    # The header of a TUM list names the sequence, even after the folder is renamed.
    known = calibration.ICL_NUIM if is_icl else calibration.freiburg_intrinsics(lists.header + name)
    is_eth3d = known is None and child(folder, "associated.txt") is not None

    def read_intrinsics() -> Intrinsics | None:
        is_like_icl = truth and lists.are_paired and unit_s == stamps.FRAME_S
        assumed = replace(calibration.ICL_NUIM, is_assumed=True) if is_like_icl else None
        return find_intrinsics(folder, known=known) or assumed

    return Source(
        layout="ICL-NUIM" if is_icl else "ETH3D" if is_eth3d else "TUM RGB-D",
        shots=shots,
        depth_scale=DEPTH_SCALE,
        stamp_unit_s=unit_s,
        read_intrinsics=read_intrinsics,
        read_ground_truth=(
            partial(read_trajectory, icl_truth)
            if icl_truth and not truth
            else partial(find_ground_truth, [folder], shots)
        ),
        findings=findings,
    )


def _starts_like_icl(truth: Path | None) -> bool:
    if truth is not None:
        with suppress(OSError), truth.open(errors="replace") as file:
            return _ICL_START.match(re.sub(r"#.*\n", "", file.read(1000)).lstrip()) is not None
    return False


def _unlisted(folder: Path, cause: UselessListError) -> tuple[list[Path], list[Path]]:
    if (streams := find_streams(folder)) is None:
        raise InputError(f"{cause}: write lines of a stamp and a path from {folder}.")
    return streams.depth, streams.colour
