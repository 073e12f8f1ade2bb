"""The ways to colour a map, each with a line that explains it."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.wording import Message, Option

Colours = NDArray[np.uint8]
Coloured = tuple[Colours | None, str]  # None where the map has nothing of the kind

_ACTIVE, _INACTIVE = (70, 220, 110), (150, 150, 160)
_GOLDEN_RATIO = 0.618034


def ramp(shares: NDArray[np.floating]) -> Colours:
    """From violet at 0 to yellow at 1."""
    table = cv2.applyColorMap(np.arange(256, dtype=np.uint8), cv2.COLORMAP_VIRIDIS)
    return np.asarray(table.reshape(256, 3)[(255 * shares.clip(0, 1)).astype(np.uint8), ::-1], "u1")


def _shaded(colours: Colours, cloud: Cloud) -> Colours:
    """Light from above, without which plain colours hide the shape."""
    light = 0.8 + 0.2 * (cloud.normals @ np.array([0.48, 0.36, 0.8], np.float32))
    return np.asarray(colours * light[:, None].clip(0, 1), np.uint8)


def _by_colour(cloud: Cloud) -> Coloured:
    return cloud.colours, "As the camera saw it"


def _by_normals(cloud: Cloud) -> Coloured:
    return np.asarray(127.5 + 127 * cloud.normals, np.uint8), "x is red, y green and z blue"


def _by_age(cloud: Cloud) -> Coloured:
    if cloud.born_s is None:
        return None, "This map does not tell its age"
    first_s, span_s = cloud.born_s.min(), np.ptp(cloud.born_s)
    colours = _shaded(ramp((cloud.born_s - first_s) / max(span_s, 1e-3)), cloud)
    return colours, f"Violet is oldest; yellow {span_s:.1f} s newer"


def _by_confidence(cloud: Cloud) -> Coloured:
    high = max(float(np.percentile(cloud.confidences, 95)), 1e-6)
    return _shaded(ramp(cloud.confidences / high), cloud), f"Violet is 0; yellow {high:.3g} or more"


def _by_activity(cloud: Cloud) -> Coloured:
    if cloud.active is None:
        return None, "This map does not tell what is active"
    colours = np.array([_INACTIVE, _ACTIVE], np.uint8)[cloud.active.astype(np.intp)]
    return _shaded(colours, cloud), f"Green is active: {cloud.active.mean():.0%} of the map"


def _by_segment(cloud: Cloud) -> Coloured:
    if cloud.segments is None:
        return None, f"Only {Option.MODEL} directional has segments"
    hues = 180 * (cloud.segments * _GOLDEN_RATIO % 1)
    hsv = np.column_stack([hues, np.full((len(cloud), 2), (190, 240))]).astype(np.uint8)
    colours = np.asarray(cv2.cvtColor(hsv[None], cv2.COLOR_HSV2RGB)[0], np.uint8)
    return colours, f"{len(np.unique(cloud.segments))} segments, by direction"


COLOURINGS: dict[str, Callable[[Cloud], Coloured]] = {
    "colour": _by_colour,
    "normals": _by_normals,
    "age": _by_age,
    "confidence": _by_confidence,
    "active": _by_activity,
    "segment": _by_segment,
}


def coloured(cloud: Cloud, name: str) -> tuple[Colours, str]:
    """The points' colours and their legend. What the map lacks is grey, and the legend says so."""
    colours, legend = COLOURINGS[name](cloud) if len(cloud) else (None, "")
    if colours is None:
        colours = _shaded(np.full((len(cloud), 3), 200, np.uint8), cloud)
    return colours, Message(legend)
