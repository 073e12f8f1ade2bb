"""`calibration.yaml`, which `refine` writes and a run reads back."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import yaml

from elasticfusion_ros.core.calibration import BIAS_NODES, Calibration, Optics, is_plausible
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.lens import Lens, same_shape

SECTION = "refined"
_HEAD = "# What `elasticfusion refine` found. Give it to the next run with --calibration.\n"
_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Refined:
    """A camera and its flaws, for images as a recording gives them: undistorted and registered."""

    camera: Camera
    calibration: Calibration

    @classmethod
    def of(cls, nominal: Camera, found: Calibration) -> "Refined":
        """The depth image's zoom and shift go into the focal lengths and the centre."""
        depth, colour, zoom = found.depth, found.colour, found.depth.zoom
        camera = replace(
            nominal,
            fx=nominal.fx * zoom,
            fy=nominal.fy * zoom,
            cx=nominal.cx + nominal.fx * depth.right,
            cy=nominal.cy + nominal.fy * depth.down,
        )
        shift = (colour.right - depth.right) / zoom, (colour.down - depth.down) / zoom
        colour = Optics(colour.zoom / zoom, *shift, *colour[3:])
        return cls(camera, replace(found, depth=Optics(k1=depth.k1, k2=depth.k2), colour=colour))

    def camera_for(self, width: int, height: int) -> Camera:
        """At the size of a recording's images."""
        own = self.camera
        if not same_shape(own.width, own.height, width, height):
            raise InputError(
                f"The refined calibration is for images of {own.width}x{own.height}, and these "
                f"are {width}x{height}: give the file of this camera, or none."
            )
        return Lens(own).resized(width, height).camera

    def text(self, lens: dict[str, Any] | None) -> str:
        """`lens` is what the run was given in place of the recording's own intrinsics."""
        found = self.calibration
        colour = {"readout_s": found.colour_readout_s, "lag_s": found.colour_lag_s}
        depth = {"k1": found.depth.k1, "k2": found.depth.k2, "readout_s": found.depth_readout_s}
        flaws = {
            "depth": _rounded(depth),
            "colour": _rounded(found.colour._asdict() | colour),
            "bias_per_m": found.bias_per_m.round(_DIGITS).tolist(),
            **({"lens": lens} if lens else {}),
        }
        content = {**_rounded(asdict(self.camera)), SECTION: flaws}
        return _HEAD + yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=200)

    @classmethod
    def parsed(cls, content: Any) -> "Refined":
        """From a file's values as text. `LookupError`, `TypeError` or `ValueError` if unfit."""
        sizes = {name: int(content[name]) for name in ("width", "height")}
        pinhole: dict[str, Any] = {name: float(content[name]) for name in ("fx", "fy", "cx", "cy")}
        depth, colour = (
            {name: float(value) for name, value in dict(content[SECTION][each]).items()}
            for each in ("depth", "colour")
        )
        times_s = depth.pop("readout_s"), colour.pop("readout_s"), colour.pop("lag_s")
        bias_per_m = np.array(content[SECTION]["bias_per_m"], float)
        found = Calibration(Optics(**depth), Optics(**colour), *times_s, bias_per_m)
        if bias_per_m.shape != BIAS_NODES or not is_plausible(found.vector()):
            raise ValueError("no camera has these values")
        return cls(Camera(**sizes, **pinhole), found)


def _rounded(values: dict[str, Any]) -> dict[str, Any]:
    return {name: round(np.asarray(value).item(), _DIGITS) for name, value in values.items()}
