"""The vote grid (Whelan et al., ElasticFusion, journal version, sections 7.2.1 and 7.2.2)."""

import math
from typing import Annotated, Any

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.projection import (
    Vector,
    cross,
    dot,
    minus,
    plus,
    scaled,
    unit,
    vector,
)
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.layers.lights.cells import (
    ANCHOR,
    Cells,
    Index,
    anchor,
    has_room,
    row_of,
)

VOXEL_M = 0.1
CONE_RAYS = 5
_CONE_RAD = 0.07  # about what a mapped normal's error does to a ray
_GOLDEN_ANGLE = 2.39996
_CLEAR_M = 0.2  # a ray starts this far along, clear of the surface that reflected it
_MAX_EVIDENCE = 3  # so many views turn geometry into free space, when something has left
_REMEMBERED_SAMPLES = 200.0
_SAMPLES_PER_SIGHT_LINE = 7

VOXEL = np.dtype(
    [
        *ANCHOR,
        ("votes", "f4"),
        ("shine", "f4", 3),  # the sum of the voting rays' directions, reversed
        ("grey", "f4"),  # the mean brightness of its surface in the camera's images
        ("samples", "f4"),
        ("evidence", "i4"),  # the two flags: above 0 geometry, below 0 free space, 0 unseen
        ("last_view", "i4"),  # that changed the evidence
    ]
)
Voxels = Annotated[NDArray[Any], numba.from_dtype(VOXEL)[::1]]


class VoteGrid:
    """Voxels exist only where the camera looked or a ray passed, within `reach_m` of the map."""

    def __init__(self, reach_m: float) -> None:
        self.cells = Cells(VOXEL, VOXEL_M)
        self._reach_m = reach_m
        self._views = 0

    def observe(self, camera_position: Array, surface: TimedPoints, greys: Array) -> None:
        """Flag the voxels of a predicted surface as geometry, and those before it as free."""
        self._views += 1
        samples = np.column_stack([surface.table(), greys]).astype(np.float32)
        self.cells.update(_mark_geometry, len(samples), samples, self._views)
        ends = samples[self._views % _SAMPLES_PER_SIGHT_LINE :: _SAMPLES_PER_SIGHT_LINE].copy()
        eye = camera_position[None].astype(np.float32)
        self.cells.update(_mark_free, len(ends), ends, eye, self._views)

    def vote(self, origins: TimedPoints, directions: Array) -> None:
        """Cast a cone for each ray. A whole cone is one vote."""
        rays = origins.table().astype(np.float32), np.ascontiguousarray(directions, np.float32)
        self.cells.update(_cast_cones, len(origins), *rays, self._reach_m)

    def follow(self, correction: Correction) -> None:
        """Move geometry and votes with the map. Free space is forgotten, and soon seen again."""
        voxels = self.cells.used
        evidence = voxels["evidence"]
        solid, unseen = voxels[evidence > 0], voxels[(evidence == 0) & (voxels["votes"] >= 1)]
        kept = np.concatenate([solid[np.argsort(-solid["votes"], kind="stable")], unseen])
        shining = kept["votes"] > 0
        starts, born_s = kept["position"][shining].astype(np.float64), kept["born_s"][shining]
        steps = kept["shine"][shining] * (VOXEL_M / kept["votes"][shining, None])
        before, after = (correction.move(TimedPoints(starts + k * steps, born_s)) for k in (0, 1))
        turned = (after.positions - before.positions) / VOXEL_M
        kept["shine"][shining] = turned * kept["votes"][shining, None]
        self.cells.follow(correction, kept)


@inlined
def _stride(direction: Vector) -> tuple[Vector, float]:
    """One voxel along a line's longest axis, as in Bresenham's algorithm, and its length."""
    length_m = f32(VOXEL_M) / max(abs(direction[0]), abs(direction[1]), abs(direction[2]), f32(0.5))
    return scaled(direction, length_m), length_m


@kernel
def _mark_geometry(index: Index, voxels: Voxels, first: int, samples: Floats2, view: int) -> int:
    for i in range(first, len(samples)):
        if not has_room(index):
            return i
        point = vector(samples, i)
        voxel = voxels[row_of(index, point)[0]]
        if voxel.evidence <= 0:
            voxel.evidence, voxel.samples = 0, f32(0)
        if voxel.last_view != view:
            voxel.evidence, voxel.last_view = min(voxel.evidence + 1, _MAX_EVIDENCE), view
        voxel.samples = min(voxel.samples + f32(1), f32(_REMEMBERED_SAMPLES))
        mean = voxel.position[0], voxel.position[1], voxel.position[2]
        anchor(voxel, plus(mean, scaled(minus(point, mean), f32(1) / voxel.samples)), samples[i, 3])
        voxel.grey += (samples[i, 4] - voxel.grey) / voxel.samples
    return len(samples)


@kernel
def _mark_free(
    index: Index, voxels: Voxels, first: int, ends: Floats2, eye: Floats2, view: int
) -> int:
    for i in range(first, len(ends)):
        if not has_room(index):
            return i
        point = vector(eye, 0)
        sight = minus(vector(ends, i), point)
        step, length_m = _stride(unit(sight))
        for _ in range(int(math.sqrt(dot(sight, sight)) / length_m) - 1):
            row, new = row_of(index, point)
            voxel = voxels[row]
            if new:
                anchor(voxel, point, ends[i, 3])
            if voxel.last_view != view:
                voxel.evidence, voxel.last_view = voxel.evidence - 1, view
                if voxel.evidence <= 0:
                    voxel.evidence, voxel.votes = -1, f32(0)
                    voxel.shine[0] = voxel.shine[1] = voxel.shine[2] = f32(0)
            point = plus(point, step)
    return len(ends)


@inlined
def _cast(
    index: Index, voxels: Voxels, origin: Vector, born_s: float, ray: Vector, reach_m: float
) -> None:
    step, length_m = _stride(ray)
    point, share = plus(origin, scaled(ray, f32(_CLEAR_M))), f32(1 / CONE_RAYS)
    for _ in range(int(reach_m / length_m)):
        row, new = row_of(index, point)
        voxel = voxels[row]
        if new:
            anchor(voxel, point, born_s)
        if voxel.evidence >= 0:
            voxel.votes += share
            for axis in range(3):
                voxel.shine[axis] -= share * ray[axis]
        if voxel.evidence > 0:
            break
        point = plus(point, step)


@kernel
def _cast_cones(
    index: Index, voxels: Voxels, first: int, origins: Floats2, directions: Floats2, reach_m: float
) -> int:
    for i in range(first, len(origins)):
        if not has_room(index):
            return i
        axis, zero, one = vector(directions, i), f32(0), f32(1)
        side = unit(cross(axis, (one, zero, zero) if abs(axis[0]) < 0.5 else (zero, one, zero)))
        up = cross(axis, side)
        for k in range(CONE_RAYS):
            # A golden-angle spiral, which continues from cone to cone.
            turn = f32(_GOLDEN_ANGLE * (i * CONE_RAYS + k))
            across = plus(scaled(side, math.cos(turn)), scaled(up, math.sin(turn)))
            ray = unit(plus(axis, scaled(across, f32(_CONE_RAD * math.sqrt(k / (CONE_RAYS - 1))))))
            _cast(index, voxels, vector(origins, i), origins[i, 3], ray, reach_m)
    return len(origins)
