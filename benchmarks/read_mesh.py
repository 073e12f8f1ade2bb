"""A mesh as Open3D reads it and casts rays at it, which owes nothing to the exporter."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
import open3d
from numpy.typing import NDArray

from elasticfusion_ros import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform


class Triangles:
    """In the map's frame."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.corners: Array = vertices[triangles].astype(np.float64)
        self._scene = open3d.t.geometry.RaycastingScene()
        self._scene.add_triangles(vertices.astype(np.float32), triangles.astype(np.uint32))

    def samples(self, count: int = 50_000) -> Array:
        """Points at random, evenly by area."""
        sides, random = np.diff(self.corners, axis=1), np.random.default_rng(0)
        areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
        corners = self.corners[random.choice(len(areas), count, p=areas / areas.sum())]
        return np.asarray(np.einsum("nk,nkd->nd", random.dirichlet([1, 1, 1], count), corners))

    def distances_m(self, points: Array) -> Array:
        """Of each point from the nearest triangle."""
        return np.asarray(self._scene.compute_distance(points.astype(np.float32)).numpy())

    def seen(
        self, values: np.ndarray, camera: Camera, map_from_camera: Transform
    ) -> tuple[Array, NDArray[np.bool_]]:
        """An image of (triangles, 3, n) values at the corners, and where it shows any."""
        rows, columns = np.indices((camera.height, camera.width))
        rays = np.dstack([columns, rows, np.ones_like(rows)]) @ np.linalg.inv(camera.matrix).T
        starts = np.broadcast_to(map_from_camera[:3, 3], rays.shape)
        rays = np.dstack([starts, rays @ map_from_camera[:3, :3].T]).astype(np.float32)
        hits = {name: each.numpy() for name, each in self._scene.cast_rays(rays).items()}
        is_hit, shares = np.isfinite(hits["t_hit"]), hits["primitive_uvs"]
        shares = np.dstack([1 - shares.sum(axis=2), shares])
        return np.einsum("hwk,hwkn->hwn", shares, values[hits["primitive_ids"] * is_hit]), is_hit


class ReadMesh(Triangles):
    """A GLB or an OBJ file, turned back from y up."""

    def __init__(self, file: Path) -> None:
        self.read = read = open3d.io.read_triangle_mesh(str(file))
        vertices = np.asarray(read.vertices)[:, [0, 2, 1]] * (1, -1, 1)
        super().__init__(vertices, np.asarray(read.triangles))
        (self.texture,) = (np.array(each) for each in read.textures if not each.is_empty())
        places = np.asarray(read.triangle_uvs).reshape(-1, 3, 2)
        self._places_px = places * self.texture.shape[1::-1] - 0.5

    def picture(self, camera: Camera, map_from_camera: Transform) -> tuple[Any, NDArray[np.bool_]]:
        """Its unlit colours, and where it is in view."""
        places_px, is_hit = self.seen(self._places_px, camera, map_from_camera)
        columns, rows = places_px.astype(np.float32).transpose(2, 0, 1)
        return cv2.remap(self.texture, columns, rows, cv2.INTER_LINEAR), is_hit


def psnr_db(drawn: np.ndarray, taken: np.ndarray, fits_exposure: bool = False) -> float:
    """Of (n, 3) colours. The exposure is a gain for each channel."""
    drawn, taken = drawn.astype(np.float64), taken.astype(np.float64)
    if fits_exposure:
        drawn = (drawn * (drawn * taken).sum(axis=0) / (drawn * drawn).sum(axis=0)).clip(0, 255)
    return float(10 * np.log10(255**2 / np.mean((drawn - taken) ** 2)))
