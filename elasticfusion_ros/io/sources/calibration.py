"""Intrinsics, and what the public datasets are known to have."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.lens import Lens, same_shape
from elasticfusion_ros.io.sources.refined import Refined
from elasticfusion_ros.wording import Message, Option

GIVE_INTRINSICS = (
    f"give them in pixels with {Option.INTRINSICS_VALUES}, or with {Option.CALIBRATION_FILE}"
)

_log = logging.getLogger(__name__)
_CENTRED = 0.1  # of the image
Size = tuple[int, int]


@dataclass(frozen=True)
class Intrinsics:
    """fx, fy, cx and cy, where they came from, and whatever else was stated with them.

    Attributes:
        size: The (width, height) that they are for.
        is_assumed: Nothing in the recording confirms them.
        is_scalable: Images of the stated size's shape are taken as resized.
        rivals: Those of other cameras that were found with them.
        refined: What `refine` found in the images that these intrinsics gave.
        yields: They serve only for a recording that states none.
    """

    values: tuple[float, ...]
    origin: str
    size: Size | None = None
    distortion_model: str = ""
    distortion: tuple[float, ...] = ()
    depth_scale: float | None = None
    is_assumed: bool = False
    is_scalable: bool = False
    rivals: tuple["Intrinsics", ...] = ()
    refined: Refined | None = None
    yields: bool = False

    @classmethod
    def of(cls, camera: Camera, origin: str) -> "Intrinsics":
        """Those of a pinhole."""
        return cls((camera.fx, camera.fy, camera.cx, camera.cy), origin, camera.size)

    def choose(self, depth_size: Size) -> tuple["Intrinsics", list[Finding]]:
        """These or a rival, whichever is for depth of this size; with a doubt if several are."""
        cameras = (self, *self.rivals)
        suited = [each for each in cameras if each._misfit(depth_size) < (False, _CENTRED)]
        first, *others = suited or [self]
        unlike = [each for each in others if not np.allclose(each.values, first.values, 0.02)]
        if not unlike:
            return first, []
        doubt = (
            f"The recording states several cameras. The intrinsics from {first.origin} are used, "
            f"and not those from {unlike[0].origin}: if depth has the latter, give "
            f"{Option.INTRINSICS} {' '.join(f'{value:g}' for value in unlike[0].values)}."
        )
        return first, [Finding(Cause.INTRINSICS, doubt)]

    def _misfit(self, size: Size) -> tuple[bool, float]:
        """Whether another size is stated, and how far the principal point is off the centre."""
        _, _, cx, cy = self.values
        return self.size not in (None, size), max(abs(cx / size[0] - 0.5), abs(cy / size[1] - 0.5))

    def lens(self, sizes: Sequence[Size]) -> Lens:
        """The lens of whichever of a frame's image sizes these suit; depth's comes first."""
        fx, fy, cx, cy = map(float, self.values)
        size = min(sizes, key=self._misfit)
        if self.size and self.is_scalable and same_shape(*self.size, *size):
            size = self.size
        (width, height), (is_other_size, off_centre) = size, self._misfit(size)
        camera = Camera(width=width, height=height, fx=fx, fy=fy, cx=cx, cy=cy)
        misfit = (
            f"The intrinsics from {self.origin} ({fx:g} {fy:g} {cx:g} {cy:g}) "
            f"do not suit images of {width}x{height}"
        )
        if is_other_size or off_centre > 0.45:
            raise InputError(f"{misfit}: {GIVE_INTRINSICS}.")
        if off_centre > 0.2:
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
