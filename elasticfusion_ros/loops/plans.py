"""Matching the last few metres with another map, as both look from above.

Features and ferns know a place only from the direction in which it was seen. The marks on its floor
and walls lie where they lie, so this also works from the opposite direction.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    transform_points,
)
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RefusedError, Steps
from elasticfusion_ros.graph.walls import main_heading

_CELL_M, _REACH_M = 0.15, 6.0
_BANDS_M = (0.12, 0.7, 1.3, 1.9, 2.35)  # between the floor, four bands of wall and the ceiling
_OBSTACLE_M, _SURE_M = (0.3, 2.0), 4.5  # heights; and the range within which free space is believed
_MIN_WEIGHT = 0.15
_SAMPLED_KEYFRAMES, _AT_ONCE = 40, 4  # for the heading; and in a step
_SURROUNDINGS_CELLS = 3.0
_FAINT = 0.04  # of log brightness: a door then counts no more than a stain on the carpet
_CONFLICTS, _CONFLICTS_PER_WALL = 8, 0.1  # in cells
_MIN_CORRELATION, _MIN_SIGNIFICANCE, _RIVAL_FACTOR, _RIVAL_CELLS = 0.45, 16.0, 1.3, 4
_MIN_GIVEN_CORRELATION = 0.3  # at a pose that was not chosen for it


@dataclass(frozen=True, eq=False)
class Plan:
    """Levelled keyframes on a grid that lines up with their walls."""

    plan_from_map: Transform  # the plan's origin is the corner of its first cell
    marks: Array  # (bands, rows, columns): how much lighter each cell is than its surroundings
    seen: Array  # the same shape: 1 where there is a surface
    walls: Array  # (rows, columns)
    free: Array

    @classmethod
    def of(
        cls, keyframes: list[Keyframe], poses: Array, round_poses: Array | None = None
    ) -> Steps["Plan"]:
        """The poses are in a map whose floor is at z = 0.

        Plans with the same `round_poses`, which must include their own, have the same cells.
        """
        folded, every = 0j, len(keyframes) // _SAMPLED_KEYFRAMES + 1
        for first in range(0, len(keyframes) * (round_poses is None), _AT_ONCE * every):
            some = slice(first, first + _AT_ONCE * every, every)
            folded += main_heading(keyframes[some], poses[some])
            yield
        plan_from_map = from_twist(np.array([0, 0, 0, 0, 0, -np.angle(folded) / 4]))
        places = (plan_from_map @ (poses if round_poses is None else round_poses))[:, :2, 3]
        plan_from_map[:2, 3] = _REACH_M - places.min(axis=0)
        poses = plan_from_map @ poses
        columns, rows = ((np.ptp(places, axis=0) + 2 * _REACH_M) / _CELL_M).astype(int) + 1
        sums, weights = np.zeros((2, len(_BANDS_M) + 1, rows, columns), np.float32)
        blocked, cleared = np.zeros((2, rows, columns), np.float32)
        for index, (keyframe, pose) in enumerate(zip(keyframes, poses, strict=True)):
            if index % _AT_ONCE == 0:
                yield
            points, brightness = _samples(keyframe)
            placed, weight = transform_points(pose, points), 1 / (1 + points[:, 2] ** 2)
            u, v = np.clip(placed[:, :2] / _CELL_M, 0, (columns - 1, rows - 1)).astype(int).T
            cells = np.digitize(placed[:, 2], _BANDS_M), v, u
            np.add.at(sums, cells, (weight * brightness).astype(np.float32))
            np.add.at(weights, cells, weight.astype(np.float32))
            # Each keyframe has one vote in a cell, so someone who walks past is outvoted.
            heights_m = np.where(points[:, 2] < _SURE_M, placed[:, 2], np.inf)
            is_obstacle = (heights_m > _OBSTACLE_M[0]) & (heights_m < _OBSTACLE_M[1])
            is_floor = np.abs(heights_m) < _BANDS_M[0]
            blocked[v[is_obstacle], u[is_obstacle]] += 1
            cleared[v[is_floor], u[is_floor]] += 1
        seen = (weights > _MIN_WEIGHT).astype(np.float32)
        brightness = seen * sums / np.maximum(weights, _MIN_WEIGHT)
        surroundings = _blurred(brightness) / np.maximum(_blurred(seen), 1e-6)
        walls = ((blocked >= 2) & (blocked >= cleared)).astype(np.float32)
        is_free = ((cleared > 0) & (walls == 0)).astype(np.float32)
        free: np.ndarray = cv2.erode(is_free, np.ones((5, 5)))
        return cls(
            plan_from_map, seen * np.tanh((brightness - surroundings) / _FAINT), seen, walls, free
        )

    def turned(self) -> "Plan":
        """By a quarter turn."""
        turn = from_twist(np.array([self.walls.shape[0] * _CELL_M, 0, 0, 0, 0, math.pi / 2]))
        planes = (
            np.rot90(each, -1, (-2, -1)) for each in (self.marks, self.seen, self.walls, self.free)
        )
        return Plan(turn @ self.plan_from_map, *planes)


def match_plans(old: Plan, new: Plan) -> Steps[Transform]:
    """The old map's frame from the new one's, or `RefusedError`."""
    from scipy import fft  # 40 MB, which only a merge of maps needs

    shape = [fft.next_fast_len(side + max(new.walls.shape), real=True) for side in old.walls.shape]

    def spectra(plan: Plan) -> Steps[list[Array]]:
        found = []
        for planes in plan.marks, plan.marks**2, plan.seen, np.array([plan.walls, plan.free]):
            found.append(fft.rfft2(planes, shape))
            yield
        return [*found[:3], *found[3][:, None]]

    def correlated(first: Array, second: Array) -> Array:
        return np.asarray(fft.irfft2((first * second.conj()).sum(axis=0), shape))

    (marks, squares, seen, walls, free), turns, scores = (yield from spectra(old)), [], []
    for _ in range(4):
        its_marks, its_squares, its_seen, its_walls, its_free = yield from spectra(
            new := new.turned()
        )
        energy = correlated(squares, its_seen) * correlated(seen, its_squares)
        correlation = correlated(marks, its_marks) / np.sqrt(np.maximum(energy, 1))
        significance = correlation * np.sqrt(np.maximum(correlated(seen, its_seen), 0))
        yield
        conflicts = correlated(walls, its_free) + correlated(free, its_walls)
        is_possible = conflicts < _CONFLICTS + _CONFLICTS_PER_WALL * correlated(walls, its_walls)
        turns.append((new.plan_from_map, correlation))
        scores.append(significance * is_possible)
        yield
    stack = np.array(scores)
    turn, *peak = np.unravel_index(stack.argmax(), stack.shape)
    around = np.ix_(
        *(
            (at + np.arange(-_RIVAL_CELLS, _RIVAL_CELLS + 1)) % n
            for at, n in zip(peak, shape, strict=True)
        )
    )
    patch, best = stack[turn][around].copy(), stack.max()
    stack[turn][around] = 0
    if best < _MIN_SIGNIFICANCE or turns[turn][1][tuple(peak)] < _MIN_CORRELATION:
        raise RefusedError("no_match")
    if best < _RIVAL_FACTOR * stack.max():
        raise RefusedError("ambiguous")
    cells = np.where(np.less(peak, old.walls.shape), peak, np.subtract(peak, shape))
    rows, columns = cells + _centroid(patch, best)
    shift = from_twist(np.array([columns * _CELL_M, rows * _CELL_M, 0, 0, 0, 0]))
    return np.asarray(np.linalg.inv(old.plan_from_map) @ shift @ turns[turn][0])


def shared_floor_m2(old: Plan, new: Plan) -> float:
    """How much floor two plans with the same cells both show. `RefusedError` if they disagree."""
    conflicts = (old.walls * new.free).sum() + (old.free * new.walls).sum()
    if conflicts > _CONFLICTS + _CONFLICTS_PER_WALL * (old.walls * new.walls).sum():
        raise RefusedError("free_space")
    both = old.seen * new.seen
    energy = (both * old.marks**2).sum() * (both * new.marks**2).sum()
    if (old.marks * new.marks).sum() < _MIN_GIVEN_CORRELATION * math.sqrt(energy):
        raise RefusedError("colour")
    return float(both[0].sum() * _CELL_M**2)


def _centroid(patch: Array, peak: float) -> Array:
    """Where a peak lies from the middle of a patch, to a fraction of a cell."""
    above = np.maximum(patch - 0.6 * peak, 0)
    return np.asarray(
        (np.indices(patch.shape) * above).sum(axis=(1, 2)) / above.sum() - _RIVAL_CELLS
    )


def _samples(keyframe: Keyframe) -> tuple[Array, Array]:
    """Points in its own frame, and their log brightness beside that of the whole view."""
    points, brightness = keyframe.points(2), keyframe.log_brightness(0.7)[1::2, 1::2]
    kept = (points[..., 2] > 0) & (points[..., 2] < _REACH_M)
    return points[kept], brightness[kept] - np.median(brightness)


def _blurred(planes: Array) -> Array:
    return np.array([cv2.GaussianBlur(plane, (0, 0), _SURROUNDINGS_CELLS) for plane in planes])
