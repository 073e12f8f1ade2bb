"""Small depth images from all along the path. The occupancy grid is drawn from them.

Unlike keyframes they are renewed, so the grid shows what has changed. Each follows the keyframe
that owns it, so the grid can be drawn again after the map has moved.
"""

from dataclasses import astuple, dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.state import State, checked, require

_PIXELS = 80 * 60
_APART_M = 0.2  # between two scans; a turn counts as the shift of a point 1 m ahead
_SAME_PLACE_M = 0.1  # a new scan replaces one this near, so waiting costs no memory
_REFRESH_S = 0.5
_NO_READING_M = 1000.0


@dataclass(eq=False)
class Scan:
    """Each pixel holds the nearest reading of a block, so that thin things survive."""

    number: int  # in order of taking
    map_from_camera: Transform
    born_s: float
    camera: Camera
    depth_m: NDArray[np.float16]


class Scans:
    """In order of time. Their number grows with the space that was visited, not with the time."""

    def __init__(self) -> None:
        self.kept: list[Scan] = []
        self.moves = 0  # counts the corrections
        self._places = np.zeros((0, 3, 2))
        self._latest: dict[str, Scan] = {}  # of each camera

    def offer(self, view: View, map_from_camera: Transform, clock_s: float, name: str = "") -> None:
        """Keep the view of the camera with this name, if one is due."""
        place, last = map_from_camera[:3, 2:], self._latest.get(name)
        is_recent = last and clock_s - last.born_s < _REFRESH_S
        is_near = last and _apart_m(last.map_from_camera[:3, 2:], place) < _APART_M
        if (is_recent and is_near) or not view.coverage:
            return
        number = self.kept[-1].number + 1 if self.kept else 0
        replaced = np.flatnonzero(_apart_m(self._places, place) < _SAME_PLACE_M)
        for index in replaced[::-1]:
            del self.kept[index]
        self.kept.append(Scan(number, map_from_camera, clock_s, *_nearest_of_blocks(view)))
        self._places = np.concatenate([np.delete(self._places, replaced, axis=0), [place]])
        self._latest[name] = self.kept[-1]

    def follow(self, correction: Correction) -> None:
        """Move each scan with its owner."""
        if not self.kept:
            return
        moves = correction.at([scan.born_s for scan in self.kept])
        poses = moves @ np.array([scan.map_from_camera for scan in self.kept])
        for scan, pose in zip(self.kept, poses, strict=True):
            scan.map_from_camera = pose
        self._places, self.moves = poses[:, :3, 2:], self.moves + 1

    def state(self) -> State:
        """A copy of everything. The images may be of several sizes, so they lie end to end."""
        kept = self.kept
        return {
            "poses": np.reshape([g.map_from_camera for g in kept], (-1, 4, 4)),
            "born_s": np.array([g.born_s for g in kept], np.float64),
            "cameras": np.array([astuple(g.camera) for g in kept], np.float64).reshape(-1, 6),
            "depths_m": np.concatenate(
                [np.zeros(0, np.float16), *(g.depth_m.ravel() for g in kept)]
            ),
        }

    def restore(self, state: State) -> None:
        """Take over the scans of a state. A map from an earlier release has none."""
        if not state:
            return
        poses = checked(state, "poses", np.float64, None, 4, 4)
        born_s = checked(state, "born_s", np.float64, len(poses))
        rows = checked(state, "cameras", np.float64, len(poses), 6)
        require(((rows[:, :2] >= 1) & (rows[:, :2] < 2**15)).all(), "cameras")
        cameras = [
            Camera(width=int(width), height=int(height), fx=fx, fy=fy, cx=cx, cy=cy)
            for width, height, fx, fy, cx, cy in rows.tolist()
        ]
        ends = np.cumsum([0, *(camera.width * camera.height for camera in cameras)])
        depths_m = np.split(checked(state, "depths_m", np.float16, ends[-1]), ends[1:])
        self.kept = [
            Scan(
                number,
                poses[number],
                float(born_s[number]),
                camera,
                depths_m[number].reshape(camera.height, camera.width),
            )
            for number, camera in enumerate(cameras)
        ]
        self._places = poses[:, :3, 2:]


def _apart_m(places: Array, place: Array) -> Array:
    """A place is the direction of view and the position, as two columns."""
    return np.asarray(np.sqrt(((places - place) ** 2).sum(axis=-2)).sum(axis=-1))


def _nearest_of_blocks(view: View) -> tuple[Camera, NDArray[np.float16]]:
    factor = max(1, min(round((view.depth.size / _PIXELS) ** 0.5), *view.depth.shape))
    camera = view.camera.shrunk(factor)
    readings_m = np.where(view.depth > 0, view.depth, np.float32(_NO_READING_M))
    nearest_m = cv2.erode(readings_m, np.ones((factor, factor), np.uint8), anchor=(0, 0))
    nearest_m = nearest_m[::factor, ::factor][: camera.height, : camera.width]
    return camera, np.where(nearest_m < _NO_READING_M, nearest_m, 0).astype(np.float16)
