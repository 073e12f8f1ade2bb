"""Intrinsics, and what the public datasets are known to have."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.wording import Message, Option

GIVE_INTRINSICS = (
    f"give them in pixels with {Option.INTRINSICS_VALUES}, or with {Option.CALIBRATION_FILE}"
)

_log = logging.getLogger(__name__)
Size = tuple[int, int]


@dataclass(frozen=True)
class Intrinsics:
    """fx, fy, cx and cy, where they came from, and whatever else was stated with them.

    Attributes:
        size: The (width, height) that they are for.
        is_assumed: Nothing in the recording confirms them.
    """

    values: tuple[float, ...]
    origin: str
    size: Size | None = None
    distortion_model: str = ""
    distortion: tuple[float, ...] = ()
    depth_scale: float | None = None
    is_assumed: bool = False

    def lens(self, sizes: Sequence[Size]) -> Lens:
        """The lens of whichever of a frame's image sizes these suit; depth's comes first."""
        fx, fy, cx, cy = map(float, self.values)

        def off_centre(size: Size) -> float:
            return max(abs(cx / size[0] - 0.5), abs(cy / size[1] - 0.5))

        width, height = size = min(sizes, key=lambda size: (size != self.size, off_centre(size)))
        camera = Camera(width=width, height=height, fx=fx, fy=fy, cx=cx, cy=cy)
        misfit = (
            f"The intrinsics from {self.origin} ({fx:g} {fy:g} {cx:g} {cy:g}) "
            f"do not suit images of {width}x{height}"
        )
        if self.size not in (None, size) or off_centre(size) > 0.45:
            raise InputError(f"{misfit}: {GIVE_INTRINSICS}.")
        if off_centre(size) > 0.2:
            warning = f"{misfit}, unless the images are cropped: check {Option.INTRINSICS}."
            _log.warning("%s", Message(warning))
        return Lens.of_model(camera, self.distortion_model, np.array(self.distortion))


ICL_NUIM = Intrinsics((481.2, -480.0, 319.5, 239.5), "the ICL-NUIM dataset", (640, 480))
REPLICA = Intrinsics((600.0, 600.0, 599.5, 339.5), "the Replica dataset", (1200, 680))
SEVEN_SCENES = Intrinsics((585, 585, 320, 240), "the 7-Scenes dataset", (640, 480), is_assumed=True)
KLG = Intrinsics((528, 528, 320, 240), "ElasticFusion's default", (640, 480), is_assumed=True)
_FREIBURG = {
    "1": (517.3, 516.5, 318.6, 255.3),
    "2": (520.9, 521.0, 325.1, 249.7),
    "3": (535.4, 539.2, 320.1, 247.6),
}


def freiburg_intrinsics(name: str) -> Intrinsics | None:
    """The intrinsics of the TUM benchmark's camera that `name` mentions, if any."""
    match = re.search(r"(?:freiburg|(?<![a-z])fr)([123])(?!\d)", name.lower())
    if match is None:
        return None
    return Intrinsics(_FREIBURG[match[1]], f"the TUM Freiburg {match[1]} camera", (640, 480))
