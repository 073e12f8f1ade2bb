"""A frame as the camera took it, which keyframes keep for refining and for textures."""

from dataclasses import dataclass, field

import numpy as np

from elasticfusion_ros.core.calibration import UNCALIBRATED, Calibration
from elasticfusion_ros.core.compute.arrays import Bytes3, Counts2, Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View

_DEPTH_STEP_M = 2e-4  # unless the farthest reading needs more


@dataclass(frozen=True, eq=False)
class Circumstances:
    """What it takes to mend a photo.

    Attributes:
        camera: That of the colour image.
        factor: How many of its pixels make the side of a pixel of depth.
        velocity: The camera's, as a twist per second.
        colour_lag_s: How long after the depth the colour was taken, by their stamps.
        calibration: The best that is known.
        is_raw: False if the tracker has mended the images already, in a way that is not known.
        camera_name, lead_from_camera: Which camera of a rig it is, and where; None for the first.
    """

    camera: Camera
    factor: int = 1
    velocity: Array = field(default_factory=lambda: np.zeros(6))
    colour_lag_s: float = 0.0
    calibration: Calibration = UNCALIBRATED
    is_raw: bool = True
    camera_name: str = ""
    lead_from_camera: Transform | None = None

    @property
    def depth_camera(self) -> Camera:
        """That of the depth image."""
        return self.camera.shrunk(self.factor)


@dataclass(frozen=True, eq=False)
class Photo:
    """Colour at full size, and depth at working resolution without what moves."""

    depth_m: Floats2
    colour: Bytes3 | None
    taken: Circumstances

    def counts(self) -> tuple[Counts2, float]:
        """Depth in 16 bits, and the metres of a step."""
        step_m = max(_DEPTH_STEP_M, float(self.depth_m.max()) / 65000)
        return np.rint(self.depth_m / step_m).astype(np.uint16), step_m

    @classmethod
    def of_view(cls, view: View) -> "Photo":
        """The best there is where only the tracker's view is at hand, as in the mapping node."""
        return cls(view.depth, view.colour, Circumstances(view.camera, is_raw=False))
