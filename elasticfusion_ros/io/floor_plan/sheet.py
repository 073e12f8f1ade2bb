"""What a drawing of a plan holds, whatever its format: shapes and texts in layers, in metres."""

import math
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.io.floor_plan.plan import FloorPlan
from elasticfusion_ros.io.floor_plan.wall import Points, Wall

_PAPER_M = 0.24, 0.35  # of A3 either way up, less the margins and the notes
_LARGEST_SCALE = 50
_TEXT_ON_PAPER_M = 0.0036
_LETTER_WIDTH = 0.56  # in heights of the text
_BAR_PARTS = 5
_KEY = "Dashed: hidden, and inferred. ≥: not from corner to corner."


@dataclass(frozen=True)
class Style:
    """How a layer's shapes are drawn. With no width, they are filled."""

    colour: str
    width_on_paper_m: float = 0.0
    is_dashed: bool = False


STYLES = {  # from the bottom up
    "floor": Style("#eef1f5"),
    "furniture": Style("#b4bcc9"),
    "inferred": Style("#1b1f27", 0.0003, is_dashed=True),
    "walls": Style("#1b1f27", 0.0007),
    "lengths": Style("#1d4fa3"),
    "scale": Style("#1b1f27", 0.0003),
    "notes": Style("#5d6675"),
}
DASH_ON_PAPER_M = 0.0015


@dataclass(frozen=True)
class Text:
    """One line, centred on its place."""

    words: str
    place: complex
    turn_deg: float = 0.0


@dataclass(frozen=True, eq=False)
class Sheet:
    """The plan, with its lengths, a scale bar and notes."""

    scale: int  # metres of the building in one of paper
    low: complex
    high: complex
    shapes: dict[str, list[Points]]  # by layer, as are the texts
    texts: dict[str, list[Text]]

    @property
    def text_m(self) -> float:
        """The font's size."""
        return self.scale * _TEXT_ON_PAPER_M


def sheet_of(plan: FloorPlan) -> Sheet:
    """At the largest of the usual scales at which it fits on A3."""
    shapes = {
        "floor": plan.floor,
        "furniture": plan.furniture,
        "inferred": [np.array(each) for wall in plan.walls for each in wall.unseen()],
        "walls": [np.array(each) for wall in plan.walls for each in wall.seen],
    }
    points = np.concatenate([shape for layer in shapes.values() for shape in layer])
    low, high = (complex(pick(points.real), pick(points.imag)) for pick in (np.min, np.max))
    size, centre = high - low, (low + high).real / 2
    scale = round(_round_up(max(*np.sort([size.real, size.imag]) / _PAPER_M, _LARGEST_SCALE)))
    text_m = scale * _TEXT_ON_PAPER_M

    part_m = _round_up(4 * text_m)
    ticks = complex(centre, low.imag - 4 * text_m) + part_m * (
        np.arange(_BAR_PARTS + 1) - _BAR_PARTS / 2
    )
    shapes["scale"] = [ticks[[0, -1]], *(tick + np.array([0, 0.6j * text_m]) for tick in ticks)]
    numbers = [f"{index * part_m:g}" for index in range(_BAR_PARTS + 1)]
    numbers[-1] += " m"
    turn_deg = round(math.degrees(np.angle(plan.map_from_plan)), 1) + 0.0
    lines = [
        f"1:{scale}, in metres. The plan's x is {turn_deg:g}° from the map's.",
        _KEY,
        *plan.notes,
    ]
    texts = {
        "lengths": _lengths(plan.walls, text_m),
        "scale": [Text(each, at - 1j * text_m) for each, at in zip(numbers, ticks, strict=True)],
        "notes": [
            Text(line, complex(centre, low.imag - (7 + 1.5 * row) * text_m))
            for row, line in enumerate(lines)
        ],
    }
    half_m = max(size.real, _LETTER_WIDTH * text_m * max(map(len, lines))) / 2 + 3 * text_m
    low = complex(centre - half_m, texts["notes"][-1].place.imag - 2 * text_m)
    return Sheet(scale, low, complex(centre + half_m, high.imag + 3 * text_m), shapes, texts)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return decade * next(factor for factor in (1, 2, 5, 10) if factor * decade >= value)


def _lengths(walls: list[Wall], text_m: float) -> list[Text]:
    """Each before its wall, in the room. Where two would overlap, the longer wall's stays."""
    texts, taken = [], np.zeros(0, np.complex128)
    for wall in sorted(walls, key=lambda wall: (not wall.is_whole, -wall.length_m)):
        least = f"≥ {math.floor(10 * wall.length_m) / 10:.1f}"
        words = f"{wall.length_m:.2f}" if wall.is_whole else least
        place = wall.middle + 0.9j * text_m * wall.direction
        reach_m = _LETTER_WIDTH * text_m * (len(words) - 1) / 2
        letters = place + wall.direction * np.linspace(-reach_m, reach_m, len(words))
        if wall.length_m > reach_m and (np.abs(letters[:, None] - taken) > text_m).all():
            # As on any drawing, it is read from the bottom or from the right.
            turn_deg = (math.degrees(np.angle(wall.direction)) + 85) % 180 - 85
            texts.append(Text(words, place, turn_deg))
            taken = np.append(taken, letters)
    return texts
