"""The pinhole camera."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError

# No lens comes near these limits, and far beyond them float32 overflows.
_WIDEST_TANGENT = 50.0  # 89 degrees off the axis
_MAX_FOCAL_PX = 1e7


@dataclass(frozen=True, kw_only=True)
class Camera:
    """Image size and intrinsics in pixels; (0, 0) is the centre of the top-left pixel.

    A negative `fy`, as ICL-NUIM has, means that the camera's y axis points up.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float

    def __post_init__(self) -> None:
        if not all(isinstance(side, Integral) for side in (self.width, self.height)):
            raise InputError(
                f"The image size is {self.width!r} by {self.height!r}: give two integers."
            )
        if self.width < 1 or self.height < 1:
            raise InputError(
                f"An image of {self.width}x{self.height} pixels is empty: give its real size."
            )
        intrinsics = (self.fx, self.fy, self.cx, self.cy)
        if not all(map(math.isfinite, intrinsics)) or self.fx <= 0 or self.fy == 0:
            raise InputError(
                f"The intrinsics {' '.join(f'{value:g}' for value in intrinsics)} are not those "
                "of a camera: give fx fy cx cy in pixels, with fx above zero and fy not zero."
            )
        for size, focal, centre in (
            (self.width, self.fx, self.cx),
            (self.height, self.fy, self.cy),
        ):
            reach_px = abs(centre - (size - 1) / 2) + size / 2
            if not reach_px / _WIDEST_TANGENT <= abs(focal) <= _MAX_FOCAL_PX:
                raise InputError(
                    f"A focal length of {focal:g} with a centre of {centre:g} does not fit an "
                    f"image of {self.width}x{self.height}: give fx fy cx cy in pixels."
                )

    def shrunk(self, factor: int) -> Camera:
        """The camera whose pixels are blocks of `factor` by `factor`; partial blocks are cut."""
        return _shrunk(self, factor)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.width, self.height

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The 3x3 matrix K."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]], np.float64)


@functools.lru_cache(maxsize=64)
def _shrunk(camera: Camera, factor: int) -> Camera:
    return Camera(
        width=camera.width // factor,
        height=camera.height // factor,
        fx=camera.fx / factor,
        fy=camera.fy / factor,
        cx=(camera.cx + 0.5) / factor - 0.5,
        cy=(camera.cy + 0.5) / factor - 0.5,
    )
