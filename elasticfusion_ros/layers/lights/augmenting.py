"""Draws a virtual figure into real frames (journal paper, section 9.2).

The figure is made of balls, so rays meet it exactly and its soft shadows have a closed form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.layers.lights.placing import DepthMap, Stand

# For a figure of height 1: each ball's centre above the stand, its radius, and its colour.
_BALLS = ((0.26, 0.27, (60, 190, 170)), (0.63, 0.19, (250, 240, 225)), (0.88, 0.12, (240, 90, 70)))
_AMBIENT, _DIRECT = 0.45, 0.75
_SHADOW = 0.75  # the share of a real surface's light that is taken to come from the lights found
_CONTACT = 0.6  # how much of the ambient light the figure takes from what it touches
_SHININESS, _HIGHLIGHT = 60, 150.0
_SAME_DEPTH_M = 0.02
_SHADOW_MAP_PX, _SHADOW_TEXEL_M = 64, 0.015


@dataclass(frozen=True, eq=False)
class _Lamp:
    position: Array
    radius_m: float
    share: float  # of the light that falls on the stand
    sees: DepthMap


class Figure:
    """A virtual figure, occluded by each frame's depth and lit by the lights, if any."""

    def __init__(
        self, stand: Stand, height_m: float, lights: Sequence[Light], cloud: Cloud
    ) -> None:
        heights, radii, colours = map(np.array, zip(*_BALLS, strict=True))
        self._centres = stand.point + np.outer(heights * height_m, stand.normal)
        self._radii_m, self._colours = radii * height_m, colours
        self._up, self._height_m = stand.normal, height_m
        self._middle = stand.point + stand.normal * height_m / 2
        strengths = [1 / (np.sum((light.position - self._middle) ** 2) + 0.1) for light in lights]
        self._lamps = [
            _Lamp(
                light.position,
                float(np.ptp(light.bounds, axis=0).mean() / 2),
                float(strength / sum(strengths)),
                _shadow_map(light, self._middle, height_m, cloud),
            )
            for light, strength in zip(lights, strengths, strict=True)
        ]

    def draw(self, frame: Frame, map_from_camera: Transform) -> Bytes3:
        """The frame's colour image with the figure and its shadows."""
        if frame.colour is None:
            raise InputError("A frame has no colour to draw into: give a recording with colour.")
        camera, eye = frame.camera, map_from_camera[:3, 3]
        # Rays are scaled so that a depth times its ray is a point.
        rays = _pixel_rays(camera) @ map_from_camera[:3, :3].T.astype(np.float32)
        depths_m = _filled_depth(frame).ravel()
        image = frame.colour.reshape(-1, 3).copy()

        points = rays * depths_m[:, None] + eye.astype(np.float32)
        near = np.flatnonzero(self._may_darken(points) & (depths_m > 0))
        image[near] = image[near] * self._light_left(points[near].astype(np.float64))[:, None] + 0.5

        depths_m[depths_m == 0] = np.inf
        covered = np.flatnonzero(_within_cone(rays, self._middle - eye, 0.6 * self._height_m))
        for ball in np.argsort(-np.linalg.norm(self._centres - eye, axis=1)):
            self._draw_ball(ball, eye, covered, rays[covered], depths_m, camera.fx, image)
        return image.reshape(frame.colour.shape)

    def _draw_ball(
        self,
        ball: int,
        eye: Array,
        pixels: np.ndarray,
        rays: np.ndarray,
        depths_m: np.ndarray,
        focal_px: float,
        image: np.ndarray,
    ) -> None:
        lengths = np.linalg.norm(rays, axis=1)
        sights, radius_m = rays / lengths[:, None], self._radii_m[ball]
        along_m, aside_m = _pass_by(sights, self._centres[ball] - eye)
        hit_m = along_m - np.sqrt(np.maximum(radius_m**2 - aside_m**2, 0))
        cover = np.clip((radius_m - aside_m) * focal_px / np.maximum(along_m, 1e-6) + 0.5, 0, 1)
        shown = (cover > 0) & (hit_m > 0) & (hit_m / lengths < depths_m[pixels] + _SAME_DEPTH_M)
        pixels, sights, cover = pixels[shown], sights[shown], cover[shown, None]
        points = eye + sights * hit_m[shown, None]
        colours = np.clip(self._shade(ball, points, sights), 0, 255)
        image[pixels] = cover * colours + (1 - cover) * image[pixels] + 0.5
        depths_m[pixels] = (hit_m / lengths)[shown] - _SAME_DEPTH_M

    def _shade(self, ball: int, points: Array, sights: Array) -> Array:
        normals = _unit(points - self._centres[ball])
        diffuse = (_AMBIENT if self._lamps else 0.75) + 0.15 * normals @ self._up
        gloss = np.zeros(len(points))
        for lamp in self._lamps:
            towards = _unit(lamp.position - points)
            arriving = (1 - self._blocked(points, lamp, but=ball)) * (1 - lamp.sees.shade(points))
            facing = np.sum(normals * towards, axis=1)
            diffuse += _DIRECT * lamp.share * arriving * np.maximum(facing, 0)
            mirroring = np.maximum(np.sum(normals * _unit(towards - sights), axis=1), 0)
            gloss += _HIGHLIGHT * arriving * (facing > 0) * mirroring**_SHININESS
        return np.asarray(np.outer(diffuse, self._colours[ball]) + gloss[:, None])

    def _may_darken(self, points: Array) -> np.ndarray:
        """Which points the figure may shadow: a quick test that leaves out most of the image."""
        offsets = points - self._middle.astype(np.float32)
        maybe = np.einsum("ij,ij->i", offsets, offsets) < (1.5 * self._height_m) ** 2
        for lamp in self._lamps:
            from_lamp, reach_m = points - lamp.position.astype(np.float32), self._height_m
            maybe |= _within_cone(from_lamp, self._middle - lamp.position, reach_m + lamp.radius_m)
        return np.asarray(maybe)

    def _light_left(self, points: Array) -> Array:
        """The shadow's factor on real points; 1 where real geometry hides the lamp already."""
        gaps = np.linalg.norm(points - self._centres[0], axis=1) / self._radii_m[0]
        left = 1 - _CONTACT * np.maximum(np.maximum(gaps, 1) ** -3 - 0.02, 0)
        lost = (
            x.share * self._blocked(points, x) * (1 - x.sees.shade(points)) for x in self._lamps
        )
        return np.asarray(left * (1 - _SHADOW * sum(lost)))

    def _blocked(self, points: Array, lamp: _Lamp, but: int | None = None) -> Array:
        """How much of a lamp the figure hides from each point, from 0 to 1."""
        distances_m = np.linalg.norm(lamp.position - points, axis=1)
        towards, blocked = _unit(lamp.position - points), np.zeros(len(points))
        for ball, (centre, radius_m) in enumerate(zip(self._centres, self._radii_m, strict=True)):
            if ball != but:
                along_m, aside_m = _pass_by(towards, centre - points)
                penumbra_m = lamp.radius_m * np.abs(along_m) / distances_m + 1e-3
                share = np.clip(0.5 + (radius_m - aside_m) / (2 * penumbra_m), 0, 1)
                blocked = np.maximum(blocked, share * ((along_m > 0) & (along_m < distances_m)))
        return blocked


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12))


def _pass_by(directions: Array, targets: Array) -> tuple[Array, Array]:
    """How far along each unit direction its target lies, and how far to the side."""
    along = np.sum(directions * targets, axis=-1)
    return along, np.sqrt(np.maximum(np.sum(targets * targets, axis=-1) - along**2, 0))


def _within_cone(rays: np.ndarray, centre: Array, radius_m: float) -> np.ndarray:
    """Which rays from the origin meet a ball."""
    tangent_m2 = float(centre @ centre) - radius_m**2
    along = rays @ centre.astype(np.float32)
    meeting = (along > 0) & (along * along >= tangent_m2 * np.einsum("ij,ij->i", rays, rays))
    return np.asarray(meeting | (tangent_m2 <= 0))


def _pixel_rays(camera: Camera) -> Floats2:
    rays = np.ones((camera.height, camera.width, 3), np.float32)
    rays[..., 0] = (np.arange(camera.width) - camera.cx) / camera.fx
    rays[..., 1] = (np.arange(camera.height)[:, None] - camera.cy) / camera.fy
    return rays.reshape(-1, 3)


def _filled_depth(frame: Frame) -> Floats2:
    """Depth in metres. Small holes, as along outlines, take the farthest reading beside them."""
    read = (frame.depth > 0) & (frame.depth < 65535)
    depth_m = (np.where(read, frame.depth, 0) * frame.metres_per_unit).astype(np.float32)
    for _ in range(frame.camera.width // 160 + 1):
        depth_m = np.where(depth_m > 0, depth_m, cv2.dilate(depth_m, np.ones((3, 3), np.uint8)))
    return cast(Floats2, cv2.medianBlur(depth_m, 5))  # noise would fray the shadows


def _shadow_map(light: Light, target: Array, height_m: float, cloud: Cloud) -> DepthMap:
    """The map as the light sees it round a target, without the light's own body."""
    ahead = target - light.position
    distance_m = float(np.linalg.norm(ahead))
    axis = np.cross([0, 0, 1], ahead) + np.array([1e-9, 0, 0])  # never zero, even straight down
    turn = _unit(axis) * np.arctan2(np.linalg.norm(axis), ahead[2])
    focal_px = max(distance_m, 0.1) / max(_SHADOW_TEXEL_M, 2 * height_m / _SHADOW_MAP_PX)
    size, middle = _SHADOW_MAP_PX, (_SHADOW_MAP_PX - 1) / 2
    camera = Camera(width=size, height=size, fx=focal_px, fy=focal_px, cx=middle, cy=middle)
    points = cloud.positions.astype(np.float64)
    outside = np.linalg.norm(points - light.position, axis=1) > np.ptp(light.bounds, axis=0).max()
    return DepthMap(points[outside], camera, from_twist(np.concatenate([light.position, turn])))
