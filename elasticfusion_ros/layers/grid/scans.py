"""Small depth images from all along the path. The occupancy grid is drawn from them.

Each follows the keyframe that owns it, so the grid can be drawn again after the map has moved.
A scan is dropped only when newer ones show what it showed, so a reader that draws each scan over
the older ones need not be told.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core import packing
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.core.state import (
    State,
    camera_rows,
    checked,
    checked_cameras,
    checked_pages,
    page_array,
    require,
)
from elasticfusion_ros.graph.keyframe import VISIT_S

_PIXELS = 80 * 60
_APART_M = 0.2  # between two scans; a turn counts as the shift of a point 1 m ahead
_SAME_PLACE_M = 0.1  # a new scan replaces one this near, so waiting costs no memory
_REFRESH_S = 0.5
_NO_READING_M = 1000.0
_PROBES = np.array([[0, 0, 0, 1], [1, 0, 2, 1], [-1, 0, 2, 1]]).T  # of a scan's view
_OVERLAPPING_M, _MOST_COMPARED = 1.0, 24  # which scans of earlier visits a new one is held against
_SAMPLING_PX, _FARTHEST_M = 5, 4.0
_MARGIN_M, _MARGIN_SHARE = 0.05, 0.05  # of the depth
_UNSEEN_SHARE = 0.05  # noise and outlines leave so much of a scan unconfirmed


@dataclass(eq=False)
class Scan:
    """Each pixel holds the nearest reading of a block, so that thin things survive."""

    number: int  # in order of taking
    map_from_camera: Transform
    born_s: float
    camera: Camera
    page: Page

    @property
    def depth_m(self) -> NDArray[np.float16]:
        """It is unpacked each time."""
        return packing.unpack_depth(self.page, self.camera)

    @depth_m.setter
    def depth_m(self, depth_m: NDArray[np.float16]) -> None:
        self.page = packing.pack_depth(depth_m)

    def samples(self) -> Array:
        """(n, 3), in its own frame: points of its surfaces, and of the free space before them."""
        camera = self.camera
        v, u = np.mgrid[1 : camera.height : _SAMPLING_PX, 1 : camera.width : _SAMPLING_PX]
        z = np.minimum(self.depth_m[v, u], _FARTHEST_M).astype(np.float64)
        points = np.dstack([(u - camera.cx) / camera.fx * z, (v - camera.cy) / camera.fy * z, z])
        return np.concatenate([points[z > 0], 0.7 * points[z > 0]])

    def reaches(self, points: Array) -> NDArray[np.bool_]:
        """Whether it saw each point of its own frame, or saw through it."""
        camera, z = self.camera, points[:, 2].clip(1e-3)
        v, u = np.rint(camera.matrix[1::-1] @ (points.T / z)).astype(int)
        inside = (points[:, 2] > 0) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
        farthest_m = cv2.dilate(self.depth_m.astype(np.float32), np.ones((3, 3), np.uint8))
        return np.asarray(
            inside & (farthest_m[v * inside, u * inside] * (1 + _MARGIN_SHARE) + _MARGIN_M > z)
        )


class Scans:
    """In order of time. Their number grows with the space that was visited, not with the time."""

    def __init__(self, pager: Pager | None = None) -> None:
        self._pager = pager or Pager()
        self.kept: list[Scan] = []
        self.moves = 0  # counts the corrections
        self._places = np.zeros((0, 3, 2))
        self._latest: dict[str, Scan] = {}  # of each camera
        self._loaded = 0  # scans with a lower number are of earlier sessions
        # For scans of earlier visits: the samples that no scan of this one has reached.
        self._unseen: WeakKeyDictionary[Scan, NDArray[np.bool_]] = WeakKeyDictionary()

    def offer(self, view: View, map_from_camera: Transform, clock_s: float, name: str = "") -> None:
        """Keep the view of the camera with this name, if one is due."""
        place, last = map_from_camera[:3, 2:], self._latest.get(name)
        is_recent = last and clock_s - last.born_s < _REFRESH_S
        is_near = last and _apart_m(last.map_from_camera[:3, 2:], place) < _APART_M
        if (is_recent and is_near) or not view.coverage:
            return
        number = self.kept[-1].number + 1 if self.kept else 0
        camera, depth_m = _nearest_of_blocks(view)
        page = self._pager.keep(packing.pack_depth(depth_m))
        scan = Scan(number, map_from_camera, clock_s, camera, page)
        apart_m = _apart_m(self._places, place)
        is_replaced = apart_m < _SAME_PLACE_M
        # It takes the old one's place, or a slow camera would drag one scan along its whole way.
        place = self._places[apart_m.argmin()] if is_replaced.any() else place
        near = np.flatnonzero((apart_m < _OVERLAPPING_M) & ~is_replaced)
        earlier = [i for i in near[np.argsort(apart_m[near])] if self._is_earlier(i, clock_s)]
        for index in earlier[:_MOST_COMPARED]:
            is_replaced[index] = self._is_seen_again(self.kept[index], scan)
        replaced = np.flatnonzero(is_replaced)
        for index in replaced[::-1]:
            del self.kept[index]
        self.kept.append(scan)
        self._places = np.concatenate([np.delete(self._places, replaced, axis=0), [place]])
        self._latest[name] = scan

    def _is_earlier(self, index: int, now_s: float) -> bool:
        scan = self.kept[index]
        return scan.number < self._loaded or scan.born_s < now_s - VISIT_S

    def _is_seen_again(self, old: Scan, new: Scan) -> bool:
        """Whether this visit's scans, `new` the latest, have together seen all that `old` saw."""
        points = transform_points(inverse(new.map_from_camera) @ old.map_from_camera, old.samples())
        self._unseen[old] = unseen = ~new.reaches(points) & self._unseen.get(old, True)
        return bool(unseen.sum() <= _UNSEEN_SHARE * len(unseen))

    def follow(self, correction: Correction) -> None:
        """Move each scan with its owner."""
        if not self.kept:
            return
        moves = correction.at([scan.born_s for scan in self.kept])
        poses = moves @ np.array([scan.map_from_camera for scan in self.kept])
        for scan, pose in zip(self.kept, poses, strict=True):
            scan.map_from_camera = pose
        self._places, self.moves = moves[:, :3, :3] @ self._places, self.moves + 1
        self._places[..., 1] += moves[:, :3, 3]

    def state(self) -> State:
        """A copy, which shares the pages."""
        kept = self.kept
        return {
            "poses": np.reshape([g.map_from_camera for g in kept], (-1, 4, 4)),
            "born_s": np.array([g.born_s for g in kept], np.float64),
            "cameras": camera_rows(g.camera for g in kept),
            "pages": page_array(g.page for g in kept),
        }

    def restore(self, state: State) -> None:
        """Take over the scans of a state. A map from an earlier release has none."""
        if not state:
            return
        poses = checked(state, "poses", np.float64, None, 4, 4)
        born_s = checked(state, "born_s", np.float64, len(poses)).tolist()
        cameras = checked_cameras(state, len(poses))
        pages = (
            checked_pages(state, "pages", len(poses))
            if "pages" in state
            else _packed(state, cameras)
        )
        for number, (camera, page) in enumerate(zip(cameras, pages, strict=True)):
            require(packing.holds(self._pager.keep(page), camera, packing.DEPTH_PLANES), "pages")
            self.kept.append(Scan(number, poses[number], born_s[number], camera, page))
        self._places, self._loaded = poses[:, :3, 2:], len(poses)


def _packed(state: State, cameras: list[Camera]) -> list[Page]:
    """Earlier maps have the images uncompressed, end to end."""
    ends = np.cumsum([0, *(camera.width * camera.height for camera in cameras)])
    depths_m = np.split(checked(state, "depths_m", np.float16, ends[-1]), ends[1:])
    return [
        packing.pack_depth(depth_m.reshape(camera.height, camera.width))
        for camera, depth_m in zip(cameras, depths_m, strict=False)
    ]


def shift_m(moves: ArrayLike) -> float:
    """The most by which scans' views have moved, given the differences of their poses."""
    return float(np.linalg.norm(np.reshape(moves, (-1, 4, 4)) @ _PROBES, axis=1).max(initial=0))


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
