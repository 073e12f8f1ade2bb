"""Finds a wide turn between two views by trying all of them, on very small images.

Blur leaves no corners to match, but hardly changes an image of 32 by 24 pixels.
"""

import functools
from collections.abc import Iterator

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, separation
from elasticfusion_ros.core.geometry.view import View

_CELL_RAD = np.radians(2)
_ROLLS_DEG = range(-48, 49, 6)
_SIDE = 64  # cells: room for both images, at any shift that leaves an overlap
_HIGH_PASS_CELLS = 3.0
_MIN_OVERLAP = 0.12
_CANDIDATES, _APART_DEG, _RIVAL = 3, 8.0, 0.7


def likely_turns(earlier: View, later: View) -> Iterator[Transform]:
    """The best few `earlier_from_later`, by the correlation of brightness and of range."""
    views = earlier.at_most(6000), later.at_most(6000)
    coloured = earlier.colour is not None and later.colour is not None
    fixed = _spectra(views[0], 0, coloured)
    peaks = []
    for roll_deg in _ROLLS_DEG:
        moved = _spectra(views[1], roll_deg, coloured).conj()
        products = np.stack([fixed[0] * moved[0], fixed[1] * moved[2], fixed[2] * moved[1]])
        both, first, second = np.fft.irfft2(products)
        area = np.fft.irfft2(fixed[2] * moved[2]).clip(0) + 1e-6
        likeness = (both / np.sqrt(first.clip(1e-3) * second.clip(1e-3))).mean(axis=0)
        share = area.mean(axis=0) / area.mean(axis=0).max()
        scores = likeness * share**0.25 * (share > _MIN_OVERLAP)
        cells = (np.array(np.unravel_index(scores.argmax(), scores.shape)) + _SIDE // 2) % _SIDE
        down, right = (cells - _SIDE // 2) * _CELL_RAD
        peaks.append((scores.max(), _turn(-down, right, 0) @ _roll(roll_deg)))
    taken: list[Transform] = []
    peaks.sort(key=lambda peak: -peak[0])
    for score, turn in peaks:
        is_new = all(separation(turn, each)[1] > _APART_DEG for each in taken)
        if is_new and len(taken) < _CANDIDATES and score > _RIVAL * max(peaks[0][0], 0.2):
            taken.append(turn)
            yield turn


def _turn(*vector_rad: float) -> Transform:
    return from_twist(np.array([0, 0, 0, *vector_rad], np.float64))


def _roll(degrees: float) -> Transform:
    return _turn(0, 0, np.radians(degrees))


@functools.cache
def _rays(roll_deg: float) -> Array:
    """Cells of equal angle, in which a turn is nearly a shift."""
    down, right = (np.indices((_SIDE, _SIDE)) - _SIDE // 2) * _CELL_RAD
    x, y = np.sin(right) * np.cos(down), np.sin(down) * np.cos(right) ** 0.5
    rays = np.dstack([x, y, np.cos(right) * np.cos(down)])
    return np.asarray(rays @ _roll(roll_deg)[:3, :3])


def _spectra(view: View, roll_deg: float, coloured: bool) -> Array:
    """(3, channels, ...): the transforms of the images, of their squares, and of their masks."""
    rays = _rays(roll_deg) @ view.camera.matrix.T
    u, v = (rays[..., :2] / rays[..., 2:]).astype(np.float32).transpose(2, 0, 1)
    ranges_m = np.linalg.norm(view.vertices, axis=0)
    channels = [(np.log(ranges_m + 0.1), view.depth > 0)]
    channels += [(np.log(view.grey + 20), np.ones(view.depth.shape, bool))] * coloured
    planes = []
    for image, known in channels:
        sums = cv2.GaussianBlur(np.dstack([image * known, known]).astype(np.float32), (0, 0), 1)
        sums = cv2.remap(sums, u, v, cv2.INTER_LINEAR)
        wide, mask = cv2.GaussianBlur(sums, (0, 0), _HIGH_PASS_CELLS), sums[..., 1] > 0.5
        fine, mean = (each[..., 0] / each[..., 1].clip(1e-3) for each in (sums, wide))
        detail = np.tanh((fine - mean) * 5) * mask
        planes.append([detail, detail**2, mask])
    return np.asarray(np.fft.rfft2(np.swapaxes(planes, 0, 1)))
