"""A place that the camera saw, as the loop closer remembers it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View


@dataclass(frozen=True, eq=False)
class Features:
    """Corners of a view that have depth."""

    points: Array  # (n, 3), in the camera's frame
    descriptors: NDArray[np.uint8]  # (n, 32)


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A predicted view, kept small. A deformation moves its pose and its anchors."""

    clock_s: float
    travelled_m: float
    map_from_camera: Transform
    anchors: TimedPoints
    camera: Camera
    depth_m: NDArray[np.float16]
    colour: Bytes3 | None
    code: NDArray[np.uint8]  # of its ferns
    features: Features

    def view(self) -> View:
        """The keyframe as something to align with."""
        return View.from_depth(self.camera, self.depth_m.astype(np.float32), self.colour)
