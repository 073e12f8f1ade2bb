"""Shapes on a pair of axes, ready for the template to write as SVG."""

import base64
import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.exports.picture import Picture

_MARGINS = 46, 12, 10, 38  # left, right, top, bottom
_PIXELS_PER_TICK = 40


@dataclass(frozen=True)
class Shape:
    """An SVG path. Its style is a CSS class, and its label an entry of the legend."""

    style: str
    path: str
    label: str


class Drawing:
    """A plot of `size` pixels, plus margins, that shows from `low` to `high` in x and y."""

    def __init__(
        self, size: tuple[int, int], low: ArrayLike, high: ArrayLike, labels: tuple[str, str]
    ) -> None:
        self.size, self.labels = size, labels
        self.low, self.high = np.asarray(low, np.float64), np.asarray(high, np.float64)
        left, right, top, bottom = _MARGINS
        self.view_box = f"{-left} {-top} {size[0] + left + right} {size[1] + top + bottom}"
        self.shapes: list[Shape] = []
        self.backdrop: str | None = None  # an image that fills the plot

    def ticks(self, axis: int, min_step: float = 0.0) -> list[tuple[float, str]]:
        """Round values along an axis: the pixel and the text of each."""
        low, high = self.low[axis], self.high[axis]
        rough = max((high - low) * _PIXELS_PER_TICK / self.size[axis], min_step)
        decade = 10.0 ** math.floor(math.log10(rough))
        step = decade * next(factor for factor in (1, 2, 5, 10) if factor * decade >= rough)
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        pixels = self._pixels(np.column_stack([values, values]))[:, axis]
        return [(float(at), f"{value:.7g}") for at, value in zip(pixels, values, strict=True)]

    def lines(self, style: str, label: str, lines: list[Array]) -> None:
        """Each is (n, 2) or (n, 3). A single point shows as a dot."""
        path = ""
        for line in filter(len, lines):
            pixels = self._pixels(line)
            moved = np.append(True, np.diff(pixels, axis=0).any(axis=1))
            path += "M" + " ".join(f"{x:g},{y:g}" for x, y in pixels[moved].tolist()) + "h0"
        if path:
            self.shapes.append(Shape(style, path, label))

    def dots(self, style: str, label: str, points: Array) -> None:
        """One at each point."""
        self.lines(style, label, list(points[:, None]))

    def bands(self, style: str, label: str, spans: Array) -> None:
        """Upright stripes over each (from, to) in x."""
        bottom, top = self.low[1], self.high[1]
        corners = [[(a, bottom), (a, top), (b, top), (b, bottom), (a, bottom)] for a, b in spans]
        self.lines(f"band {style}", label, list(np.array(corners)))

    def _pixels(self, points: Array) -> Array:
        shares = (points[:, :2] - self.low) / (self.high - self.low)
        return np.asarray(np.round((shares * (1, -1) + (0, 1)) * self.size, 1))


def data_url(image: Picture, ending: str = "jpeg", quality: int = 88) -> str:
    """An RGB image, to stand in the page itself."""
    options = (
        [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
        if ending == "jpeg"
        else []
    )
    encoded = cv2.imencode(f".{ending}", cv2.cvtColor(image, cv2.COLOR_RGB2BGR), options)[1]
    return file_url(encoded.tobytes(), ending)


def file_url(content: bytes, image_type: str) -> str:
    """An image file, likewise."""
    return f"data:image/{image_type};base64,{base64.b64encode(content).decode()}"
