"""Leaves out of a view what other keyframes know better."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2, Floats3, Ints2
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    as_pinhole,
    as_rigid,
    dot,
    move,
    project,
    rotate,
    surface_thickness_m,
)
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.free_space import nearest_around
from elasticfusion_ros.graph.keyframe import Keyframe

_MUCH_NEARER = 0.6  # noise grows with the square of the depth, so it is then about a third


def with_hindsight(view: View, witnesses: list[tuple[Keyframe, Transform]]) -> View:
    """Without what more witnesses saw through than saw, and what one saw from much nearer.

    Each witness comes with its `witness_from_camera`.
    """
    votes, outdone = np.zeros(view.depth.shape, np.int32), np.zeros(view.depth.shape, np.uint8)
    for witness, pose in witnesses:
        images = witness.depth_m.astype(np.float32), nearest_around(witness)
        camera = as_pinhole(witness.camera, witness.noise)
        _hear(view.vertices, view.normals, camera, as_rigid(pose), *images, votes, outdone)
    kept = (votes >= 0) & (outdone == 0)
    return replace(view, vertices=view.vertices * kept, normals=view.normals * kept)


@kernel
def _hear(
    vertices: Floats3,
    normals: Floats3,
    camera: Pinhole,
    witness_from_camera: Rigid,
    depth_m: Floats2,
    nearest_m: Floats2,
    votes: Ints2,
    outdone: Bytes2,
) -> None:
    for v in range(votes.shape[0]):
        for u in range(votes.shape[1]):
            own_m = vertices[2, v, u]
            point = move(witness_from_camera, (vertices[0, v, u], vertices[1, v, u], own_m))
            x, y = project(camera, point)
            x, y, z = x + f32(0.5), y + f32(0.5), point[2]
            if (
                own_m == 0
                or z < NEAREST_M
                or not (0 <= x < camera.width and 0 <= y < camera.height)
            ):
                continue
            margin_m = surface_thickness_m(camera, own_m) + surface_thickness_m(camera, z)
            if nearest_m[i32(y), i32(x)] > z + margin_m:
                votes[v, u] -= 1
            elif abs(depth_m[i32(y), i32(x)] - z) < margin_m:
                votes[v, u] += 1
                normal = normals[0, v, u], normals[1, v, u], normals[2, v, u]
                is_same_side = dot(rotate(witness_from_camera, normal), point) < 0
                outdone[v, u] |= is_same_side and z < f32(_MUCH_NEARER) * own_m
