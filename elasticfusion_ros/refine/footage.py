"""The recordings of a map's sessions, where they can be had, as photos along its path."""

import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.core.progress import Progress
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.saved_maps.sessions import Erasure, Session
from elasticfusion_ros.io.sources.recipe import Recipe
from elasticfusion_ros.io.sources.recording import reopen
from elasticfusion_ros.refine.blanking import without_box
from elasticfusion_ros.refine.mounts import Mounts
from elasticfusion_ros.refine.route import Route
from elasticfusion_ros.tracking.illumination import is_dark
from elasticfusion_ros.tracking.intake import Intake
from elasticfusion_ros.wording import Message, Option

_log = logging.getLogger(__name__)
_SAME_DEPTH, _MIN_SAME_SHARE = 0.02, 0.7
Given = str | PathLike[str] | Iterable[Frame]


@dataclass(frozen=True, eq=False)
class Footage:
    """A session's recording."""

    frames: Iterable[Frame]
    rows: range  # of the route
    erased: Sequence[Erasure] = ()

    def photos(self, backend: Backend, route: Route) -> Iterator[tuple[int, Photo]]:
        """Each frame that has a pose, with its row."""
        waiting = defaultdict[float, deque[int]](deque)
        for row in self.rows:
            waiting[route.stamps[row]].append(row)
        stored = (backend.atlas.keyframes[index].photo for index in route.made_in(self.rows))
        cameras = {each.taken.camera_name: each.taken for each in stored if each}
        intakes = {name: Intake(backend.config.input, Workers(1)) for name in cameras}
        left, boxes = len(self.rows), self._boxes(backend.atlas)
        for frame in self.frames:
            if not isinstance(frame, Frame):
                raise InputError("A recording gives no frames: give its path, or `open_recording`.")
            if not waiting.get(frame.stamp) or (known := cameras.get(frame.camera_name)) is None:
                continue
            row, left = waiting[frame.stamp].popleft(), left - 1
            photo = intakes[frame.camera_name].take(frame, route.velocity(row, known))
            if route.keyframes[row] >= 0:
                photo = _as_in_the_run(photo, known)
                mount = np.eye(4) if known.lead_from_camera is None else known.lead_from_camera
                for box, poses in boxes:
                    if (pose := poses.get(row - self.rows.start)) is not None:
                        photo = without_box(photo, box, pose @ mount)
                yield row, photo
            if not left:
                return

    def _boxes(self, atlas: Atlas) -> list[tuple[Box, dict[int, Transform]]]:
        """What was erased, with the poses of the session's frames on its axes."""
        if not self.erased:
            return []
        frames, own = atlas.path.placed(atlas.graph.poses, earlier_sessions=True), list(self.rows)
        now = frames.stamps[own], frames.poses[own], atlas.graph.maps[frames.keyframes[own]]
        return [(each.box, each.poses(*now)) for each in self.erased]


def _as_in_the_run(photo: Photo, known: Circumstances) -> Photo:
    """`known` is of a keyframe. The run may have had a refined camera, not the recording's."""
    taken = replace(
        photo.taken, camera_name=known.camera_name, lead_from_camera=known.lead_from_camera
    )
    if known.depth_camera.size == taken.depth_camera.size:
        taken = replace(taken, camera=Lens(known.camera).resized(*taken.camera.size).camera)
    is_lit = photo.colour is not None and not is_dark(photo.colour)
    return Photo(photo.depth_m, photo.colour if is_lit else None, taken)


@dataclass(frozen=True, eq=False)
class Material:
    """All that the pass works on, and with."""

    backend: Backend
    route: Route
    footage: list[Footage]
    workers: Workers
    progress: Progress
    mounts: Mounts

    @property
    def frames(self) -> int:
        """How many the recordings have."""
        return sum(len(each.rows) for each in self.footage)

    def recorded(self) -> Iterator[tuple[int, Photo]]:
        """The photos of all recordings."""
        return chain.from_iterable(each.photos(self.backend, self.route) for each in self.footage)

    def poses(self) -> Array:
        """Those of the route's frames, as the graph stands."""
        atlas = self.backend.atlas
        return atlas.path.placed(atlas.graph.poses, earlier_sessions=True).poses


def ground_truth_of(footage: list[Footage]) -> Trajectory | None:
    """That of the first recording, if it has a sound one."""
    with suppress(InputError):
        return getattr(footage[0].frames, "ground_truth", None) if footage else None
    return None


def find_footage(backend: Backend, route: Route, given: Sequence[Given]) -> list[Footage]:
    """For each session, the given recording that it was made of, or else the one that it names."""
    found, unused = [], dict(enumerate(given))
    for session, rows in route.sessions:
        for number, source in [*enumerate(given), (-1, None)]:
            if footage := _fitting(backend, route, session, rows, source):
                found.append(replace(footage, erased=session.erased))
                unused.pop(number, None)
                break
    for source in unused.values():
        name = f"The recording {source}" if isinstance(source, str | PathLike) else "A recording"
        raise InputError(
            f"{name} does not hold the frames of this map's keyframes: give the one that the map "
            "was made of, or none."
        )
    return found


def _fitting(
    backend: Backend, route: Route, session: Session, rows: range, source: Given | None
) -> Footage | None:
    recipe = session.recording
    if isinstance(source, str | PathLike):
        path = str(Path(source).expanduser().absolute())
        recipe = recipe.model_copy(update={"path": path}) if recipe else Recipe(path=path)
        footage = Footage(reopen(recipe), rows)
    elif isinstance(source, Iterator):
        raise InputError("The frames can be gone through only once: give a list, or a recording.")
    elif source is not None:
        footage = Footage(source, rows)
    if source is not None:
        return footage if _is_same(backend, route, footage) else None
    if recipe is None:
        return None
    try:
        if _is_same(backend, route, footage := Footage(reopen(recipe), rows)):
            return footage
        cause: object = "It no longer holds the keyframes' images."
    except InputError as error:
        cause = error
    _log.warning(
        "Only keyframes stand for the recording %s, unless %s says where it is now. %s",
        *(recipe.path, Message(str(Option.RECORDING)), cause),
    )
    return None


def _is_same(backend: Backend, route: Route, footage: Footage) -> bool:
    """Whether the session's first keyframe is one of its frames. It has no more readings."""
    if not (made := route.made_in(footage.rows)):
        return False
    stored, row = backend.atlas.keyframes[made[0]].photo, route.rows[made[0]]
    for _, photo in replace(footage, rows=range(row, row + 1)).photos(backend, route):
        if stored and (kept_m := stored.opened().depth_m).shape == photo.depth_m.shape:
            is_same = np.abs(photo.depth_m - kept_m) < _SAME_DEPTH * kept_m
            return bool(is_same.sum() >= _MIN_SAME_SHARE * np.count_nonzero(kept_m))
    return False
