"""Going on by the wheels alone, while the camera has nothing to track against."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View

RECKONED_COVARIANCE = np.diag([0.05**2] * 6)
_MAX_DISTANCE_M = 3.0
_PIXELS = 1500
_SHARED = 0.15  # of the image: two views with more in common should have aligned
_SAME_DEPTH = 0.05  # as a share of the expected depth


class DeadReckoning:
    """Limits travel on wheel odometry: by distance, and by views that contradict it."""

    def __init__(self) -> None:
        self._unconfirmed_m = 0.0

    def confirm(self) -> None:
        """The camera has found its own pose."""
        self._unconfirmed_m = 0.0

    def allows(
        self, earlier_from_later: Transform, earlier: View, later: View, blind: bool
    ) -> bool:
        """Whether to take a step of the wheels from the last view that was kept."""
        total_m = self._unconfirmed_m + float(np.linalg.norm(earlier_from_later[:3, 3]))
        if total_m > _MAX_DISTANCE_M or (
            not blind and contradicts(earlier_from_later, earlier, later)
        ):
            return False
        if not blind:  # the view becomes the reference, so the next step starts from it
            self._unconfirmed_m = total_m
        return True


def bridge_covariance(step: Transform, elapsed_s: float, by_wheels: bool) -> Array:
    """Of a step across a break in tracking. With a gyro alone, its length is a guess."""
    length_m = float(np.linalg.norm(step[:3, 3]))
    shift_m = 0.05 + (0.05 * length_m if by_wheels else 0.5 * elapsed_s)
    return np.diag(np.repeat([shift_m, 0.03 + 0.02 * length_m], 3) ** 2)


def contradicts(earlier_from_later: Transform, earlier: View, later: View) -> bool:
    """Whether two views show that the camera cannot have made this step between them."""
    earlier, later = earlier.at_most(_PIXELS), later.at_most(_PIXELS)
    points = earlier.vertices[:, earlier.depth > 0].T.astype(np.float64)
    points = transform_points(inverse(earlier_from_later), points)
    points = points[points[:, 2] > 0.1]
    pixels = np.rint(points @ later.camera.matrix[1::-1].T / points[:, 2:]).astype(int)
    inside = ((pixels >= 0) & (pixels < later.depth.shape)).all(axis=1)
    measured_m, expected_m = later.depth[tuple(pixels[inside].T)], points[inside, 2]
    differing = (measured_m > 0) & (np.abs(measured_m - expected_m) > _SAME_DEPTH * expected_m)
    return bool(differing.sum() > _SHARED * later.depth.size)
