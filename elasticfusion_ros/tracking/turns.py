"""Finds a wide turn between two views by trying all of them, on very small images.

Blur leaves no corners to match, but hardly changes an image of 32 by 24 pixels.
"""

import functools
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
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
    earlier, later = earlier.at_most(6000), later.at_most(6000)
    coloured = earlier.colour is not None and later.colour is not None
    fixed = _spectra(_blurred(earlier, coloured), earlier.camera, 0)
    turning = _blurred(later, coloured)
    peaks = []
    for roll_deg in _ROLLS_DEG:
        moved = _spectra(turning, later.camera, roll_deg).conj()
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


@functools.lru_cache(maxsize=4 * len(_ROLLS_DEG))
def _pixels(camera: Camera, roll_deg: float) -> Any:
    """Where the camera sees cells of equal angle, in which a turn is nearly a shift."""
    down, right = (np.indices((_SIDE, _SIDE)) - _SIDE // 2) * _CELL_RAD
    x, y = np.sin(right) * np.cos(down), np.sin(down) * np.cos(right) ** 0.5
    rays = np.dstack([x, y, np.cos(right) * np.cos(down)]) @ _roll(roll_deg)[:3, :3]
    rays = rays @ camera.matrix.T
    return (rays[..., :2] / rays[..., 2:]).astype(np.float32)


def _blurred(view: View, coloured: bool) -> Any:
    """Range and brightness, each times its weight, which is the channel after it."""
    known = view.depth > 0
    channels = [np.log(np.linalg.norm(view.vertices, axis=0) + 0.1) * known, known]
    channels += [np.log(view.grey + 20), np.ones(known.shape)] * coloured
    return cv2.GaussianBlur(np.dstack(channels).astype(np.float32), (0, 0), 1)


def _spectra(blurred: Any, camera: Camera, roll_deg: float) -> Array:
    """(3, channels, ...): the transforms of the images, of their squares, and of their masks."""
    none: Any = None  # the first map holds both coordinates
    sums = cv2.remap(blurred, _pixels(camera, roll_deg), none, cv2.INTER_LINEAR)
    both = np.array([cv2.split(sums), cv2.split(cv2.GaussianBlur(sums, (0, 0), _HIGH_PASS_CELLS))])
    fine, mean = both[:, ::2] / both[:, 1::2].clip(1e-3)
    mask = both[0, 1::2] > 0.5
    detail = np.tanh((fine - mean) * 5) * mask
    return np.asarray(np.fft.rfft2(np.array([detail, detail**2, mask])))
