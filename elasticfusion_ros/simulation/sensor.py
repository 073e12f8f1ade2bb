"""A structured-light or stereo RGB-D camera: what it makes of exact depth and colour."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtri

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.disparity import (
    DEEPEST_M,
    DepthModel,
    disparity_bias,
    disparity_noise,
    read_depth,
)
from elasticfusion_ros.simulation.raycast import Hits

_GAUSSIAN_OF_BYTE = ndtri((np.arange(256) + 0.5) / 256).astype(np.float32)
_MID_GREY = 125.0
_HOLE_WAVES_PER_M = np.random.default_rng(0).normal(0, 9, (8, 3)).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """The defaults resemble a calibrated Kinect. `docs/simulator.md` explains each field."""

    focal_px: float = 525.0
    min_range_m: float = 0.4
    max_range_m: float = 5.0
    disparity_step_px: float = 0.125
    disparity_noise_px: float = 0.06
    ripple_px: float = 0.0
    disparity_bias_px: float = 0.0
    max_incidence_deg: float = 80.0
    depth_scale_error: float = 0.0
    depth_bowl_per_m: float = 0.0
    depth_tilt_per_m: float = 0.0
    lens_blur_px: float = 0.6
    shutter_s: float = 0.01
    auto_exposure: float = 0.4
    colour_noise: float = 2.0
    colour_offset_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    colour_focal_error: float = 0.0
    hole_share: float = 0.0
    readout_s: float = 0.0
    covered_s: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.min_range_m < self.max_range_m <= DEEPEST_M:
            raise InputError(
                f"The sensor's range is {self.min_range_m} to {self.max_range_m} m: give "
                f"min_range_m below max_range_m, between 0 and the {DEEPEST_M:.1f} m of 16 bits."
            )
        if not 0 < self.focal_px < math.inf:
            raise InputError(f"The sensor's focal_px is {self.focal_px}: give a number above zero.")
        if self.ripple_px and not 2 <= self.ripple_px < math.inf:
            raise InputError(f"The sensor's ripple_px is {self.ripple_px}: give 0, or 2 or more.")

    @classmethod
    def stereo(cls, **changes: Any) -> Sensor:
        """Like a RealSense D435 with depth registered to colour, but for the fields given."""
        d435 = cls(
            focal_px=615,
            min_range_m=0.2,
            max_range_m=9,
            disparity_step_px=0.0625,
            disparity_noise_px=0.174,
            ripple_px=16,
            disparity_bias_px=0.065,
            max_incidence_deg=85,
        )
        return replace(d435, **changes)

    @classmethod
    def ideal(cls, **changes: Any) -> Sensor:
        """No noise, blur, dropout or change of exposure, but for the fields given."""
        flawless = cls(
            min_range_m=0,
            max_range_m=DEEPEST_M,
            disparity_step_px=0,
            disparity_noise_px=0,
            max_incidence_deg=90,
            lens_blur_px=0,
            shutter_s=0,
            auto_exposure=0,
            colour_noise=0,
        )
        return replace(flawless, **changes)

    def is_covered(self, time_s: float) -> bool:
        """Whether something blocks the lens."""
        return any(start <= time_s < end for start, end in self.covered_s)

    def measure_depth(
        self, hits: Hits, camera: Camera, random: Generator, seed: int
    ) -> NDArray[np.uint16]:
        """Depth in units of 1 / `DEPTH_SCALE` m, and 0 where there is no reading.

        `random` draws this frame's noise, and `seed` the bias that all frames share.
        """
        model = DepthModel(
            min_range_m=self.min_range_m,
            max_range_m=self.max_range_m,
            step_px=self.disparity_step_px,
            noise_px=self.disparity_noise_px,
            min_cosine=math.sin(math.radians(90 - self.max_incidence_deg)),
            scale=1 + self.depth_scale_error,
            bowl_per_m=self.depth_bowl_per_m,
            tilt_per_m=self.depth_tilt_per_m,
        )
        noise = disparity_noise(camera, self.ripple_px, random)
        bias_px = disparity_bias(camera, self.disparity_bias_px, seed)
        return read_depth(model, hits, camera, noise, bias_px)

    def holes(self, world_points: Floats3) -> NDArray[np.bool_]:
        """Which of (3, height, width) points give no reading: patches that stay on the surfaces."""
        waves = np.sin(np.tensordot(_HOLE_WAVES_PER_M, world_points, 1))
        pattern = waves.sum(axis=0) * (2 / len(waves)) ** 0.5  # nearly a unit Gaussian
        return np.asarray(pattern < ndtri(self.hole_share))

    def measure_colour(
        self, image: Bytes3 | Floats3, flow_px_per_s: Array, time_s: float, random: Generator
    ) -> Bytes3:
        """Blur along the image's motion, expose, and add noise."""
        blurred: Any = image
        if self.lens_blur_px or self.shutter_s:
            blurred = cv2.filter2D(image, -1, self._blur_kernel(flow_px_per_s))
        # Auto-exposure follows the mean brightness, and oscillates a little about it.
        wanted = np.clip(_MID_GREY / (image[::8, ::8].mean() + 1), 0.4, 2.5)
        hunting = 0.12 * math.sin(1.3 * time_s) + 0.06 * math.sin(3.7 * time_s)
        gain = (wanted * math.exp(hunting)) ** self.auto_exposure
        # Random bytes through an inverse-CDF table are several times cheaper than normal deviates.
        words = random.bit_generator.random_raw(image.size // 8 + 1)
        noise = cv2.LUT(words.view(np.uint8)[: image.size].reshape(image.shape), _GAUSSIAN_OF_BYTE)
        exposed = cv2.addWeighted(blurred, gain, noise, self.colour_noise, 0, dtype=cv2.CV_8U)
        return np.asarray(exposed, np.uint8)

    def _blur_kernel(self, flow_px_per_s: Array) -> Floats2:
        """One Gaussian for lens blur and motion blur. It is symmetric, so it shifts nothing."""
        streak_px = flow_px_per_s * self.shutter_s
        covariance = np.outer(streak_px, streak_px) / 12 + np.eye(2) * (self.lens_blur_px**2 + 0.02)
        reach_x, reach_y = np.minimum(np.rint(2 * np.sqrt(np.diag(covariance))), 15)
        offsets = np.dstack(
            np.meshgrid(np.arange(-reach_x, reach_x + 1), np.arange(-reach_y, reach_y + 1))
        )
        weights = np.exp(-0.5 * np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1))
        return np.asarray(weights / weights.sum(), np.float32)
