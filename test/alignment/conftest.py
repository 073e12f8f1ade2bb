"""Planes with a smooth pattern, seen exactly: depth, normals and colour are all closed forms."""

import numpy as np
import pytest

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.core.geometry.view import View


class Planes:
    """The inside of some planes, each (a, b, c) for a x + b y + c z = 1, in the target's frame."""

    def __init__(self, *planes):
        self.planes = np.array(planes, float)

    @staticmethod
    def pattern(points):
        x, y, z = np.moveaxis(points, -1, 0)
        return 128 + 45 * np.sin(7 * x + 2 * y + 3 * z) + 40 * np.sin(8 * y - 3 * x + 2 * z + 1)

    def hit(self, rays, pose):
        """The depth along (..., 3) rays, and the normal there in the camera's frame."""
        planes = self.planes @ pose[:3, :3] / (1 - self.planes @ pose[:3, 3])[:, None]
        per_depth = rays @ planes.T
        normals = -planes / np.linalg.norm(planes, axis=1, keepdims=True)
        return 1 / per_depth.max(axis=-1), normals[per_depth.argmax(axis=-1)]

    def view(self, pose=None, *, size=(160, 120), flip=1, paint=lambda grey: grey, measure=None):
        """`paint` changes the pattern, or is None for no colour; `measure` changes the depth."""
        pose, (width, height) = np.eye(4) if pose is None else pose, size
        focal, cx, cy = 0.8 * width, 0.48 * width, 0.51 * height
        camera = Camera(width=width, height=height, fx=focal, fy=flip * 1.05 * focal, cx=cx, cy=cy)
        v, u = np.indices((height, width))
        rays = np.dstack([u, v, np.ones(u.shape)]) @ np.linalg.inv(camera.matrix).T
        depth, normals = self.hit(rays, pose)
        points, colour = rays * depth[..., None], None
        if paint:
            grey = paint(self.pattern(transform_points(pose, points)))
            colour = np.dstack([np.clip(np.rint(grey), 0, 255).astype(np.uint8)] * 3)
        if measure:
            return View.from_depth(camera, measure(depth).astype(np.float32), colour)
        images = (np.moveaxis(image, -1, 0).astype("f4", order="C") for image in (points, normals))
        return View(camera, *images, colour)


@pytest.fixture(scope="session")
def corner():
    """Three faces of a cube, seen along its diagonal."""
    return Planes((0, 0.6, 0.42), (0.52, -0.3, 0.42), (-0.52, -0.3, 0.42))


@pytest.fixture(scope="session")
def crease():
    """Two walls that meet in a line along y."""
    return Planes((0.4, 0, 0.45), (-0.4, 0, 0.45))


@pytest.fixture(scope="session")
def wall():
    return Planes((0, 0, 0.6))


@pytest.fixture(scope="session")
def slope():
    return Planes((0.15, -0.1, 0.6))
