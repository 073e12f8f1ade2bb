"""Finds what moves, so that it stays out of tracking, fusion and keyframes.

A point has moved if it lies in space that an earlier view saw through (Newcombe et al.,
KinectFusion, equation 17 and figure 7). A few such points condemn the whole figure that they are
part of, which is then followed from frame to frame until it has stood still for a while.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes2, Doubles2, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, kernel, u32
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    depth_noise_m,
    move,
    project,
    rigid,
    surface_thickness_m,
)
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.segments import Segments, is_lying, segment

Mask = NDArray[np.bool_]
_PIXELS = 7000  # 80x60 from the usual sizes
_MEMORY = 6  # earlier views, which span about a second
_STILL_S = 2.5  # what has not moved for this long joins the map
_BLAME_S = 0.4  # two checks, in which a true mover betrays itself
_MIN_GAP_M = 0.02  # beyond the surface's thickness
_DRIFT = 0.08  # as a share of the motion
_DEG_PER_PX = 6.0  # the turn after which an edge may be a pixel off
_MAX_STRIDE_M = 0.25  # between two checks; what lies farther back has only been uncovered
_MOVED_SHARE, _MIN_MOVED_PIXELS, _FOLLOWED_SHARE = 0.1, 8, 0.3  # of a figure
_SUSPECT_WEIGHT, _SUSPECTS_WEIGHT = 0.05, 0.3  # the least share of each, and of all together
_KEPT_SHARE = 0.75
_CROWD = 0.6  # of the view: with more, too little is left to judge them by
_SAME_BODY_M = 0.15
_SAME_GREY = 15.0
_HALO = 0.016  # of the image's width
_MIN_ROOM_SHARE = 0.25  # a smaller glimpse of the room counts as this much of the image
_MAX_MOVING_SHARE = 0.9  # with more, it is the camera that is wrong
_ARM_M, _CARRIED_M, _CARRIED_SHARE = 1.0, 0.3, 0.01  # how near, for how far, and how large
_NONE_M = np.float32(1e3)
_BESIDE = np.ones((3, 3), np.uint8)


@dataclass(frozen=True, eq=False)
class _Small:
    """A small copy of a whole view, at a pose."""

    view: View
    odom_from_camera: Transform

    @property
    def up(self) -> Array:
        """Roughly: odometry starts upright."""
        return self.odom_from_camera[2, :3]

    def look_up(self, other: "_Small", image: Any) -> tuple[Floats2, Floats2]:
        """For each point of the other view: its depth from here, and what our image holds there."""
        z, found = np.empty((2, *other.view.depth.shape), np.float32)
        motion = inverse(self.odom_from_camera) @ other.odom_from_camera
        _look_up(other.view.vertices, motion, self.view.pinhole, image, z, found)
        return z, found

    def gaps_m(self, other: "_Small") -> Floats2:
        """How far each point of the other view lies before our surface; 0 unless it clearly does.

        The farther apart the two views are, the less their poses and their edges can be trusted.
        """
        moved_m, turned_deg = separation(self.odom_from_camera, other.odom_from_camera)
        reach_px = 1 + min(int(turned_deg / _DEG_PER_PX), 2)
        window = np.ones((2 * reach_px + 1,) * 2, np.uint8)
        z, nearest_m = self.look_up(other, cv2.erode(self.view.depth, window))
        doubt_m = _MIN_GAP_M + _DRIFT * (moved_m + math.radians(turned_deg))
        _keep_clear_gaps(z, other.view.pinhole, doubt_m, nearest_m)
        return nearest_m

    def saw_through(self, other: "_Small") -> Mask:
        """Which points of the other view stand in our free space.

        Depth also passes through a shiny floor, to its reflection; but its colour stays the same.
        """
        before = self.gaps_m(other) > 0
        if before.any() and self.view.colour is not None and other.view.colour is not None:
            changes = np.abs(self.look_up(other, self.view.grey)[1] - other.view.grey)
            before &= ~is_lying(other.view, other.up) | (changes > _SAME_GREY)
        return before


class Movers:
    """Call `follow` for each frame, and `inspect` for those that are to be fused."""

    def __init__(self) -> None:
        self._past: deque[_Small] = deque(maxlen=_MEMORY)
        self._now: _Small | None = None
        self._segments: Segments | None = None
        self._left_s: Floats2 | None = None  # for each pixel, how long it counts as moving
        self._carried_m: Floats2 | None = None  # and how far it has come along with the camera
        self._intruding: Mask | None = None
        self.contradicted = 0.0  # the share of the room that earlier views saw through
        self.sees_outlines = True  # if not, whatever is small enough may be a figure

    @property
    def segments(self) -> Segments:
        """Those of the latest frame."""
        assert self._now
        self._segments = self._segments or segment(self._now.view, self._now.up)
        found = self._segments
        return found if self.sees_outlines else found._replace(is_figure=found.is_small)

    @property
    def is_self_in_view(self) -> bool:
        """Whether something near has long kept its place in the image, while the camera moved."""
        carried_m = self._carried_m
        return carried_m is not None and bool((carried_m > _CARRIED_M).mean() > _CARRIED_SHARE)

    def self_m(self) -> Floats2 | None:
        """The depth of that something, and 0 elsewhere; None if there is none."""
        if self._now is None or self._carried_m is None or not self.is_self_in_view:
            return None
        is_carried = self.segments.share_of(self._carried_m > _CARRIED_M) > 0.5
        pixels = (is_carried & self.segments.is_small)[self.segments.labels]
        depth = self._now.view.depth
        pixels |= (self._carried_m > _CARRIED_M) & (depth < _ARM_M)
        return np.asarray(depth * pixels, np.float32)

    def forget_poses(self) -> None:
        """After a break in odometry, earlier views cannot be compared."""
        self._past.clear()

    def follow(self, view: View, odom_from_camera: Transform, elapsed_s: float) -> None:
        """Take in a frame at a rough pose, and carry the known movers over to it."""
        last, now = self._now, _Small(view.at_most(_PIXELS), odom_from_camera)
        left_s, self._now = self._left_s, now
        self._segments = self._left_s = self._intruding = None
        if last is None or last.view.camera != now.view.camera:
            self._past.clear()
            self._carried_m = None
        elif left_s is not None:
            moving_m = _spread(last.view.depth * (left_s > 0), _BESIDE)
            z, then_m = last.look_up(now, moving_m[0])
            then_s = last.look_up(now, cv2.dilate(left_s, _BESIDE))[1]
            followed = (np.abs(z - then_m) < _SAME_BODY_M + _MAX_STRIDE_M / 2) & (then_s > 0)
            labels, segments = self.segments.labels, self.segments
            total_s = np.bincount(labels[followed], then_s[followed], len(segments.sizes))
            share = segments.share_of(followed)
            # A mask that spreads to more surface is thinned, or it would creep over a whole desk.
            mean_s = total_s / np.maximum(share.clip(_KEPT_SHARE) * segments.sizes, 1)
            self._mark((mean_s - elapsed_s) * _is_enough(segments, share, _FOLLOWED_SHARE))

    def inspect(self, odom_from_camera: Transform) -> bool:
        """Compare the frame with earlier ones. Tells whether that found notably more movers."""
        assert self._now
        self._now = now = _Small(self._now.view, odom_from_camera)
        self.contradicted, known = 0.0, np.count_nonzero(self._pixels())
        if not self._past:
            return False
        recent, old = self._past[-1], self._past[0]
        intruding = recent.saw_through(now) | old.saw_through(now)
        # Someone who walks away enters no free space, but leaves some just before them.
        vacated_m = now.gaps_m(recent)
        moved = intruding.copy()
        if vacated_m.any():
            behind_m = recent.look_up(now, vacated_m)[1]
            moved |= (behind_m > 0) & (behind_m < _MAX_STRIDE_M)
        moved = _solid(moved, 2)  # far depth has stripes of error
        if np.count_nonzero(moved) < _MIN_MOVED_PIXELS:
            return False
        segments = self.segments
        share = segments.share_of(moved)
        is_mover = _is_enough(segments, share, _MOVED_SHARE)
        self._mark(_STILL_S * (is_mover & (share * segments.sizes >= _MIN_MOVED_PIXELS)))
        solid = _solid(intruding, 3)
        room = (segments.labels > 0) & ~segments.is_small[segments.labels]
        self.contradicted = float((solid & room).mean()) / max(float(room.mean()), _MIN_ROOM_SHARE)
        self._intruding = solid & ~room
        return bool(np.count_nonzero(self._pixels()) - known > 0.02 * moved.size)

    def suspects_misfit_m(self, odom_from_camera: Transform) -> float:
        """How far a quarter of them lie from where the last check saw them, at this pose."""
        assert self._now
        if not self._past:
            return 0.0
        recent, now = self._past[-1], _Small(self._now.view, odom_from_camera)
        z, then_m = recent.look_up(now, recent.view.depth)
        seen = self._suspects()[self.segments.labels] & (then_m > 0)
        return float(np.quantile(np.abs(z - then_m)[seen], 0.75)) if seen.any() else 0.0

    def blame_suspects(self) -> None:
        """They have misled the camera. Any that give no evidence of their own soon return."""
        self._mark(_BLAME_S * self._suspects())

    def acquit(self) -> bool:
        """For a frame that cannot be tracked without them: free them, if none moved lately."""
        if self._left_s is None or self._left_s.max() > _STILL_S - _BLAME_S:
            return False
        self._left_s = self._carried_m = None
        return True

    def remember(self, odom_from_camera: Transform) -> None:
        """Keep the frame for later ones to be compared with."""
        assert self._now
        now = _Small(self._now.view, odom_from_camera)
        if self._past and self._left_s is not None:
            self._note_carried(self._past[-1], now, self._left_s)
        else:
            self._carried_m = None
        self._past.append(now)

    def suspects_m(self) -> Floats2 | None:
        """The depth of movers and of figures that could carry the camera along, if any."""
        assert self._now
        if not (suspects := self._suspects()).any():
            return None
        pixels = suspects[self.segments.labels] | self._pixels()
        return np.asarray(self._now.view.depth * pixels, np.float32)

    def moving_m(self) -> Floats2 | None:
        """The depth of what moves, and 0 elsewhere; None if nothing does."""
        if self._now is None or (self._left_s is None and self._intruding is None):
            return None
        if not (pixels := self._pixels()).any():
            return None
        return np.asarray(self._now.view.depth * pixels, np.float32)

    def shown_m(self, odom_from_camera: Transform) -> Floats2:
        """As `moving_m`, with what has stepped in since the last inspection. It changes nothing."""
        assert self._now
        now, pixels = _Small(self._now.view, odom_from_camera), self._pixels()
        if self._past:
            solid, segments = _solid(self._past[-1].saw_through(now), 3), self.segments
            is_mover = _is_enough(segments, segments.share_of(solid), _MOVED_SHARE)
            pixels = pixels | solid | is_mover[segments.labels]
        return np.asarray(now.view.depth * pixels, np.float32)

    def _suspects(self) -> Mask:
        """Of each segment: whether it is a figure that does much to resist a step ahead."""
        assert self._now
        view, labels, moving = self._now.view, self.segments.labels, self._pixels()
        sigmas_m = depth_noise_m(view.pinhole, view.depth)  # type: ignore[arg-type]
        weights = (view.normals[2] / sigmas_m) ** 2 * ~moving
        shares = np.bincount(labels.ravel(), weights.ravel()) / (weights.sum() + 1e-9)
        suspects = self.segments.is_figure & (shares > _SUSPECT_WEIGHT)
        share = np.mean(suspects[labels] | moving) / max(view.coverage, 1e-9)
        return np.asarray(suspects & (shares[suspects].sum() > _SUSPECTS_WEIGHT) & (share < _CROWD))

    def _pixels(self) -> Mask:
        assert self._now
        pixels = np.zeros(self._now.view.depth.shape, bool)
        if self._left_s is None and self._intruding is None:
            return pixels
        for found in (self._left_s, self._intruding):
            pixels |= False if found is None else found > 0
        is_too_much = pixels.mean() > _MAX_MOVING_SHARE * self._now.view.coverage
        return pixels & (not is_too_much)

    def _mark(self, left_s: NDArray[Any]) -> None:
        """Let each segment count as moving for at least so long."""
        if self._carried_m is not None:  # a robot that stands still has not become furniture
            is_carried = self.segments.share_of(self._carried_m > _CARRIED_M) > 0.5
            left_s = np.maximum(left_s, _STILL_S / 2 * (is_carried & self.segments.is_small))
        if left_s.max() > 0:
            image = left_s.clip(0).astype(np.float32)[self.segments.labels]
            self._left_s = image if self._left_s is None else np.maximum(self._left_s, image)

    def _note_carried(self, then: _Small, now: _Small, left_s: Floats2) -> None:
        """Travel counts for a pixel while it keeps showing motion, and else against it."""
        moved_m, turned_deg = separation(then.odom_from_camera, now.odom_from_camera)
        travel_m = (moved_m + math.radians(turned_deg)) * np.where(left_s >= _STILL_S, 1, -1)
        depth = now.view.depth
        kept = (left_s > 0) & (depth < _ARM_M) & (np.abs(depth - then.view.depth) < _MIN_GAP_M)
        total_m = travel_m if self._carried_m is None else self._carried_m + travel_m
        self._carried_m = (kept * total_m.clip(0, 2 * _CARRIED_M)).astype(np.float32)


@kernel
def _look_up(
    vertices: Floats3, motion: Doubles2, camera: Pinhole, image: Floats2, z: Floats2, out: Floats2
) -> None:
    """The nearest pixel's value; 0 for a point that is out of view."""
    pose, half = rigid(motion), f32(0.5)
    for v in range(z.shape[0]):
        for u in range(z.shape[1]):
            point = move(pose, (vertices[0, v, u], vertices[1, v, u], vertices[2, v, u]))
            column, row = project(camera, point)
            column, row = column + half, row + half
            inside = 0 <= column < camera.width and 0 <= row < camera.height
            is_seen = inside and vertices[2, v, u] > 0 and point[2] > 0
            z[v, u], out[v, u] = point[2], image[u32(row), u32(column)] if is_seen else f32(0)


@kernel
def _keep_clear_gaps(z: Floats2, camera: Pinhole, doubt_m: float, surface_m: Floats2) -> None:
    """Each depth of the surface becomes its gap from `z`, or 0 if that is in doubt."""
    for v in range(z.shape[0]):
        for u in range(z.shape[1]):
            depth = surface_m[v, u]
            is_clear = depth - max(z[v, u], f32(0)) > doubt_m + surface_thickness_m(camera, depth)
            surface_m[v, u] = depth - z[v, u] if is_clear else f32(0)


def _solid(pixels: Mask, side_px: int) -> Mask:
    window = np.ones((side_px, side_px), np.uint8)
    return np.asarray(cv2.morphologyEx(pixels.view(np.uint8), cv2.MORPH_OPEN, window) > 0)


def _is_enough(segments: Segments, shares: NDArray[np.float64], of_a_figure: float) -> Mask:
    """Whether so much of each segment speaks for all of it. Without an outline, most must."""
    return np.asarray(segments.is_small & (shares > np.where(segments.is_figure, of_a_figure, 0.6)))


def _spread(depth_m: Floats2, window: Bytes2) -> tuple[Any, Any]:
    """The least and the greatest of the depths in a window round each pixel."""
    return cv2.erode(np.where(depth_m > 0, depth_m, _NONE_M), window), cv2.dilate(depth_m, window)


def covered(view: View, bodies_m: Floats2, margin_px: int = 2) -> Mask:
    """A view's pixels that belong to bodies, whose depths are given at a smaller size."""
    nearest_m, farthest_m = _spread(bodies_m, np.ones((2 * margin_px + 1,) * 2, np.uint8))
    limits = (nearest_m - _SAME_BODY_M).clip(1e-3), farthest_m + _SAME_BODY_M
    size = view.camera.width, view.camera.height
    lower, upper = (cv2.resize(each, size, interpolation=cv2.INTER_NEAREST) for each in limits)
    return np.asarray((view.depth > lower) & (view.depth < upper))


def with_halo(pixels: Mask) -> Mask:
    """The surface just round a body has some of its colour, and the slopes of its outline."""
    side = 2 * round(_HALO * pixels.shape[1]) + 1
    return np.asarray(cv2.dilate(pixels.view(np.uint8), np.ones((side, side), np.uint8)) > 0)


def without(view: View, pixels: Mask) -> View:
    """The view with no surface at these pixels."""
    kept = (~pixels).astype(np.float32)
    return replace(view, vertices=view.vertices * kept, normals=view.normals * kept)
