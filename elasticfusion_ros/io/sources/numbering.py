"""Files that are numbered by frame or by time, and the frames that they make."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.files import entries
from elasticfusion_ros.io.sources.images import read_images
from elasticfusion_ros.io.sources.source import Shot

NUMBER = re.compile(r"\d+(?:\.\d+)?")


def numbered_files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """The files of these kinds that have a number in their names."""
    named = (path for path in entries(folder) if path.suffix.lower() in suffixes)
    return [path for path in named if NUMBER.search(path.stem)]


def by_number(paths: list[Path]) -> dict[float, Path]:
    """Sorted by the last number in the names that tells them all apart; else counted in order."""
    found = [[float(number) for number in NUMBER.findall(path.stem)] for path in paths]
    for place in range(1, min(map(len, found), default=0) + 1):
        numbered = {numbers[-place]: path for numbers, path in zip(found, paths, strict=True)}
        if len(numbered) == len(paths):
            return dict(sorted(numbered.items()))
    seen: dict[tuple[float, ...], Path] = {}
    for numbers, path in zip(found, paths, strict=True):
        twin = seen.setdefault(tuple(numbers), path)
        if twin != path or len(numbers) != len(found[0]):
            other = twin if twin != path else paths[0]
            raise InputError(
                f"{other} and {path.name} are not numbered as frames of one sequence: remove one."
            )
    return {float(index): path for index, path in enumerate(paths)}


def to_shots(depth_files: list[Path], colour_files: list[Path]) -> tuple[list[Shot], float]:
    """The frames, and their stamps' unit. Names hold either times or frame numbers."""
    depths, colours = by_number(depth_files), by_number(colour_files)
    numbers, colour_numbers = np.array(list(depths)), np.array(list(colours))
    is_timed = bool(np.any(numbers % 1)) or (numbers[0] >= 1e7 and stamps.typical_step(numbers) > 5)
    unit_s = stamps.guess_unit_s(numbers) if is_timed else 1.0
    if is_timed:
        remedy = "name both by one clock, or remove the colour images to track by depth alone"
        partners = stamps.pair_images(numbers * unit_s, colour_numbers * unit_s, remedy)
    else:
        partners = stamps.pair_numbers(numbers, colour_numbers)
    colour_paths = [*colours.values(), None]  # a partner of -1 is none
    shots = [
        Shot(
            number if is_timed else index * stamps.FRAME_S,
            float(colour_numbers[partner]) if is_timed and partner >= 0 else None,
            partial(read_images, path, colour_paths[partner]),
            number=number,
        )
        for index, ((number, path), partner) in enumerate(
            zip(depths.items(), partners, strict=True)
        )
    ]
    return shots, unit_s
