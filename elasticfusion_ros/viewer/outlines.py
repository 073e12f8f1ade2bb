"""What is drawn with the map, as (n, 2, 3) ends of lines."""

import itertools

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, transform_points

_FRUSTUM_M = 0.15
_NODE_M = 0.02
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
_EDGES = np.array([(a, b) for a in range(8) for b in range(a) if (a ^ b).bit_count() == 1])


def chain(points: Array) -> Array:
    """From each point to the next."""
    return np.stack([points[:-1], points[1:]], axis=1)


def frustum(camera: Camera | None, map_from_camera: Transform) -> Array:
    """A pyramid as wide as the camera's view, or as a usual camera's."""
    x, y = (camera.cx / camera.fx, camera.cy / camera.fy) if camera else (0.6, 0.45)
    rim = _FRUSTUM_M * np.array([(-x, -y, 1), (x, -y, 1), (x, y, 1), (-x, y, 1), (-x, -y, 1)])
    lines = np.concatenate([chain(rim), np.stack([0 * rim[:4], rim[:4]], axis=1)])
    return transform_points(map_from_camera, lines.reshape(-1, 3)).reshape(-1, 2, 3)


def boxes(bounds: Array) -> Array:
    """The edges of (n, 2, 3) least and greatest corners."""
    return np.asarray(bounds[:, _CORNERS, np.arange(3)][:, _EDGES].reshape(-1, 2, 3))


def graph(nodes: Array) -> Array:
    """A small box at each node, and the chain that joins them in order of time."""
    cubes = boxes(np.stack([nodes - _NODE_M / 2, nodes + _NODE_M / 2], axis=1))
    return np.concatenate([cubes, chain(nodes)])
