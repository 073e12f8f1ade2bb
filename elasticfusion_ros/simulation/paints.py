"""Seeded patterns for the faces of shapes. None repeats, so no two places look alike by chance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
from numpy.random import Generator

from elasticfusion_ros.core.compute.arrays import Floats3

Colour = tuple[float, float, float]

_PALETTE = np.array(
    [
        (168, 52, 46), (222, 140, 56), (232, 200, 104), (70, 120, 84), (44, 104, 132),
        (36, 48, 88), (236, 228, 208), (112, 64, 96), (44, 40, 40), (140, 176, 188),
    ],
    np.float32,
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Paint:
    """A base colour (RGB, 0 to 255), a pattern drawn over it, and cloudy mottling over both.

    `pattern` draws in place on an image whose row 0 is the face's lower edge.
    """

    colour: Colour
    pattern: Callable[[Floats3, float, Generator], None] | None = None
    mottling: float = 0.04
    texel_m: float = 0.02

    def image(self, width_m: float, height_m: float, random: Generator) -> Floats3:
        """The colours of one face."""
        columns, rows = (max(round(side / self.texel_m), 2) for side in (width_m, height_m))
        image = np.full((rows, columns, 3), self.colour, np.float32)
        if self.pattern:
            self.pattern(image, self.texel_m, random)
        clouds = _noise(image, 3, 3, random) * 0.6 + _noise(image, 14, 14, random)
        image *= 1 + self.mottling * clouds
        return image


def _noise(image: Floats3, grain_x: float, grain_y: float, random: Generator) -> Floats3:
    """One channel of smooth noise of the image's size; the grain is in texels."""
    rows, columns = image.shape[:2]
    knots = random.standard_normal((int(rows / grain_y) + 2, int(columns / grain_x) + 2), "f4")
    smooth = cv2.resize(knots, (columns, rows), interpolation=cv2.INTER_CUBIC)
    return np.asarray(smooth, np.float32)[..., None]


def _strips(length: int, least: float, most: float, random: Generator) -> Iterator[slice]:
    """Cut `length` texels into strips of random widths."""
    start = 0
    while start < length:
        stop = start + max(round(random.uniform(least, most)), 1)
        yield slice(start, stop)
        start = stop


def _dye(random: Generator) -> Floats3:
    return np.asarray(_PALETTE[random.integers(len(_PALETTE))] * random.uniform(0.8, 1.05), "f4")


def _grain(image: Floats3, texel_m: float, random: Generator) -> None:
    image *= 1 + 0.06 * _noise(image, 0.3 / texel_m, 2, random)


def _planks(image: Floats3, texel_m: float, random: Generator) -> None:
    _grain(image, texel_m, random)
    for rows in _strips(len(image), 0.14 / texel_m, 0.14 / texel_m, random):
        for columns in _strips(image.shape[1], 0.5 / texel_m, 1.4 / texel_m, random):
            plank = image[rows, columns]
            plank *= random.uniform(0.8, 1.12)
            plank[0] *= 0.65
            plank[:, 0] *= 0.65


def _spines(image: Floats3, texel_m: float, random: Generator) -> None:
    for columns in _strips(image.shape[1], 0.022 / texel_m, 0.06 / texel_m, random):
        book = image[: round(len(image) * random.uniform(0.75, 1)), columns]
        book[:] = _dye(random)
        for row in random.integers(len(book), size=2):
            book[row : row + random.integers(2, 9), 1:-1] = _dye(random)
        book[:, 0] *= 0.45


def _collage(image: Floats3, texel_m: float, random: Generator) -> None:
    rows, columns = image.shape[:2]
    for size_m in np.geomspace(0.25, 0.03, 10 + int(110 * rows * columns * texel_m**2)):
        centre, reach = random.uniform(0, (columns, rows)), size_m / texel_m
        angles = random.uniform(0, 2 * np.pi) + np.sort(random.uniform(0, 2 * np.pi, 4))
        corners = centre + reach * np.column_stack([np.cos(angles), np.sin(angles)])
        cv2.fillConvexPoly(image, corners.astype(np.int32), _dye(random).tolist())


def _patchwork(image: Floats3, texel_m: float, random: Generator) -> None:
    border = round(0.08 / texel_m)
    field = image[border:-border, border:-border]
    for rows in _strips(len(field), 0.1 / texel_m, 0.25 / texel_m, random):
        for columns in _strips(field.shape[1], 0.1 / texel_m, 0.35 / texel_m, random):
            patch = field[rows, columns]
            patch[:] = 0.4 * patch + 0.6 * _dye(random)
            if random.random() < 0.5:
                inset = min(patch.shape[:2]) // 3
                patch[inset:-inset, inset:-inset] = _dye(random)


def _notices(image: Floats3, texel_m: float, random: Generator) -> None:
    for rows in _strips(len(image), 0.2 / texel_m, 0.34 / texel_m, random):
        for columns in _strips(image.shape[1], 0.16 / texel_m, 0.28 / texel_m, random):
            below, left = random.integers(2, 10, size=2)
            sheet = image[rows, columns][below:-2, left:-2]
            sheet[:] = 180 + 0.3 * _dye(random)
            for line in range(4, len(sheet) - 5, 6):
                sheet[line : line + 2, 4 : int(sheet.shape[1] * random.uniform(0.3, 0.9))] *= 0.35


def _tiles(side_m: float, joint: float, image: Floats3, texel_m: float, random: Generator) -> None:
    """Squares of slightly different shades; `joint` is the brightness of the lines between."""
    side = round(side_m / texel_m)
    shades = random.uniform(0.95, 1.05, np.floor_divide(image.shape[:2], side) + 1).astype("f4")
    image *= shades.repeat(side, 0).repeat(side, 1)[: len(image), : image.shape[1], None]
    image[::side] *= joint
    image[:, ::side] *= joint


def wood(colour: Colour) -> Paint:
    """Grain along the face's width."""
    return Paint(colour=colour, pattern=_grain, mottling=0.02, texel_m=0.01)


def fabric(colour: Colour) -> Paint:
    """A fine mottle."""
    return Paint(colour=colour, mottling=0.05, texel_m=0.008)


def plaster(colour: Colour) -> Paint:
    """Nearly plain."""
    return Paint(colour=colour, mottling=0.012, texel_m=0.03)


BARE = Paint(colour=(200, 200, 200), mottling=0, texel_m=0.2)
BOOKS = Paint(colour=(40, 30, 24), pattern=_spines, mottling=0.02, texel_m=0.005)
CARPET_TILES = Paint(
    colour=(112, 120, 134), pattern=partial(_tiles, 0.5, 0.85), mottling=0.04, texel_m=0.0125
)
CEILING_TILES = Paint(
    colour=(240, 240, 236), pattern=partial(_tiles, 0.6, 0.7), mottling=0.005, texel_m=0.03
)
COLLAGE = Paint(colour=(226, 218, 200), pattern=_collage, mottling=0.03, texel_m=0.005)
FLOORBOARDS = Paint(colour=(186, 142, 98), pattern=_planks, mottling=0.02, texel_m=0.01)
NOTICES = Paint(colour=(150, 108, 68), pattern=_notices, mottling=0.02, texel_m=0.005)
RUG = Paint(colour=(140, 60, 52), pattern=_patchwork, mottling=0.05, texel_m=0.008)
