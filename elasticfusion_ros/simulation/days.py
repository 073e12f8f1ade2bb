"""A scene on later days: each morning a fifth of its furniture stands elsewhere."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import Shape, placement

_MOVED_SHARE = 0.2
_SHIFT_M, _TURN_DEG, _TRIES = (0.3, 2.0), 30.0, 200
_CLEAR_OF_PATH_M = 0.5
_ABOVE_RUGS_M = 0.03
_LATTICE = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=3)))


def rearranged(scene: Scene, day: int, path: Array, seed: int = 0) -> Scene:
    """The moves add up from day 1 on. No piece comes to stand on `path`, which is (n, 2)."""
    shapes, near_path = list(scene.shapes), KDTree(path)
    pieces = pieces_of(scene)
    for morning in range(1, day):
        random = np.random.default_rng((seed, morning))
        moves = (
            _move(shapes, pieces[i], near_path, random) for i in random.permutation(len(pieces))
        )
        list(itertools.islice(filter(None, moves), round(_MOVED_SHARE * len(pieces))))
    return replace(scene, shapes=shapes)


def pieces_of(scene: Scene) -> list[slice]:
    """Where each piece of furniture is among the scene's shapes."""
    pieces = [slice(0, 0)]
    for index, shape in enumerate(scene.shapes):
        if shape.piece and index >= pieces[-1].stop:
            pieces.append(slice(index, index + shape.piece))
    return pieces[1:]


def _move(shapes: list[Shape], piece: slice, path: KDTree, random: Generator) -> bool:
    """Put a piece on free floor nearby. Tells whether there was room."""
    others = Scene(shapes[: piece.start] + shapes[piece.stop :])
    points = np.concatenate(
        [transform_points(s.world_from_shape, _LATTICE * s.half_size_m) for s in shapes[piece]]
    )
    points, (x, y) = points[points[:, 2] > _ABOVE_RUGS_M], points[:, :2].mean(axis=0)
    for _ in range(_TRIES):
        shift = random.uniform(*_SHIFT_M) * np.exp(2j * np.pi * random.random())
        turn_deg = random.uniform(-_TURN_DEG, _TURN_DEG) * random.integers(2)
        move = placement(x + shift.real, y + shift.imag, 0, turn_deg) @ placement(-x, -y)
        there = transform_points(move, points)
        beneath = there * (1, 1, 0) - (0, 0, _ABOVE_RUGS_M)
        if (
            path.query(there[::7, :2])[0].min() > _CLEAR_OF_PATH_M
            and others.signed_distance(there).min() > 0
            and others.signed_distance(beneath).max() < 0
        ):
            shapes[piece] = [
                replace(each, world_from_shape=move @ each.world_from_shape)
                for each in shapes[piece]
            ]
            return True
    return False
