"""The offline pass, from a saved map to an output folder."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.findings import Cause
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, separation
from elasticfusion_ros.core.photo import Circumstances
from elasticfusion_ros.core.progress import Progress, silently
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.exports.export import (
    CALIBRATION_FILE,
    Writers,
)
from elasticfusion_ros.io.saved_maps import SavedMap, read_map
from elasticfusion_ros.io.sources.refined import Refined
from elasticfusion_ros.refine.footage import Footage, Given, find_footage, ground_truth_of
from elasticfusion_ros.refine.refiner import Comparison, Refiner
from elasticfusion_ros.refine.rework import Rework, deliver, loader, relive, settings_for
from elasticfusion_ros.refine.route import Route

_log = logging.getLogger(__name__)
_MIN_SHARED_VIEWS = 8
_ROUGH_MOUNT = (
    ", but it shares too few views with the first camera for that to be believed: to calibrate it, "
    "record a full turn."
)


def refine_map(
    saved_map: str | PathLike[str],
    output: str | PathLike[str],
    *recordings: Given,
    keyframes_only: bool = False,
    config: Config | None = None,
    grid: bool = False,
    mesh: bool = False,
) -> dict[str, Any]:
    """Write a better map, a run's other files and `calibration.yaml`. Gives the report.

    Args:
        saved_map: A map's file, or the output folder that holds it. It is only read.
        output: Another folder.
        recordings: Those of its sessions, each as a path or as frames that can be gone through
            several times. A map of `elasticfusion run` names its own.
        keyframes_only: Read no recording.
        config: In place of the settings that the map was made with.
        grid, mesh: As for `Slam.export`.
    """
    config, given = settings_for(saved_map, config), None if keyframes_only else recordings
    work = partial(refined, partial(read_map, saved_map), config, given, silently)
    return deliver(work, [saved_map], output, "refining", grid, mesh)


@dataclass(frozen=True, eq=False)
class Refinement(Rework):
    """The better of the two maps."""

    footage: list[Footage]
    recorded_frames: int
    comparison: Comparison
    corrections: dict[str, Transform]  # of the mounts, by camera
    shared_views: dict[str, int]

    def account(self) -> dict[str, Any]:
        """Which map was kept, and why."""
        return {"refinement": self._summary()}

    def ground_truth(self) -> Trajectory | None:
        """That of the recording, if the map is of one."""
        return ground_truth_of(self.footage) if len(self.backend.sessions) == 1 else None

    def _summary(self) -> dict[str, Any]:
        comparison, frames = self.comparison, self.recorded_frames
        used = f"{len(self.backend.atlas.keyframes)} keyframes"
        used += f" and {frames} recorded frames" if frames else " alone" * comparison.is_better
        mounts = {name: self._mount(name) for name in self.corrections}
        moved = "".join(
            f" The mount of '{name}' moved by {100 * each['moved_m']:.1f} cm and "
            f"{each['turned_deg']:.1f} degrees"
            + (": see `mounts` in the report." if each["is_reliable"] else _ROUGH_MOUNT)
            for name, each in mounts.items()
        )
        return {
            **({"mounts": mounts} if mounts else {}),
            "kept": "refined" if comparison.is_better else "online",
            "message": comparison.describe(used) + moved,
            "recorded_frames": frames,
            "disagreement": {
                "online": comparison.online._asdict(),
                "refined": comparison.refined._asdict(),
            },
        }

    def _photos(self) -> Iterator[Circumstances]:
        """From the last keyframe back."""
        return (each.photo.taken for each in self.backend.atlas.keyframes[::-1] if each.photo)

    def _mount(self, name: str) -> dict[str, Any]:
        """The camera's optical frame in the first camera's."""
        mounts = (each.lead_from_camera for each in self._photos() if each.camera_name == name)
        mount = next(each for each in mounts if each is not None)
        moved_m, turned_deg = separation(np.eye(4), self.corrections[name])
        return {
            "translation_m": mount[:3, 3].tolist(),
            "rotation_xyzw": Rotation.from_matrix(mount[:3, :3]).as_quat().tolist(),
            "is_reliable": self.shared_views[name] >= _MIN_SHARED_VIEWS,
            "moved_m": moved_m,
            "turned_deg": turned_deg,
        }

    def further_files(self) -> Writers:
        """The calibration of the last session's first camera."""
        taken = next(each for each in self._photos() if each.lead_from_camera is None)
        sessions = self.backend.sessions
        lens = sessions[-1].recording.lens if sessions and sessions[-1].recording else None
        text = Refined.of(taken.camera, taken.calibration).text(lens.plain() if lens else None)
        return {CALIBRATION_FILE: lambda file: file.write(text.encode())}


def refined(
    read: Callable[[], SavedMap],
    config: Config,
    recordings: Sequence[Given] | None,
    progress: Progress,
) -> Refinement:
    """With no `recordings`, not even those that the map names are read."""
    started, load = time.perf_counter(), loader(config)
    backend = load(saved := read())
    keyframes = backend.atlas.keyframes
    if not keyframes or not all(each.photo for each in keyframes):
        lack = "was made, at least in part, by a release that kept no full images"
        raise InputError(
            f"Cannot refine {saved.origin}, which {lack if keyframes else 'is empty'}: map the "
            "recording again, and refine that."
        )
    if any(each.are_poses_given for each in backend.sessions):
        _log.warning("The poses that the map was given are refined as any others, and so change.")
    route = Route(backend.atlas, backend.sessions)
    footage = [] if recordings is None else find_footage(backend, route, recordings)
    refiner = Refiner(backend, route, footage, progress)
    comparison, counts = refiner.refine(), refiner.detector.counts()
    corrections = dict(zip(refiner.mounts.names, refiner.mounts.corrections, strict=False))
    if not comparison.is_better:
        backend, corrections = load(read()), {}
    relive(backend, time.perf_counter() - started, mended=[Cause.MOUNT] * bool(corrections))
    return Refinement(
        backend,
        counts,
        footage,
        refiner.recorded_frames,
        comparison,
        corrections,
        refiner.shared_views,
    )
