"""Notices colour that was taken through another lens than depth, and corrects it.

An object's outline is an edge in both images. So the colour's gradient is summed on either side of
the depth edges, over many views, and a zoom and a shift are sought that bring its peaks onto them.
"""

import logging

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, separation
from elasticfusion_ros.core.geometry.view import View

_log = logging.getLogger(__name__)
_MAX_PIXELS = 150_000
_REACH_PX, _BANDS = 24, 16
_GAP_PX, _STEP = 7, 1.15  # so far beyond an outline, the depth is this many times greater
_STEEPEST = 20.0  # grey levels per pixel: one glaring edge must not outvote the rest
_ZOOMS, _SHIFTS_PX = np.linspace(-0.14, 0.14, 57), np.arange(-10, 11)
_RIMS_PX = np.arange(5)  # widths of the border that may be missing from an object's depth
_NEW_VIEW_M, _NEW_VIEW_DEG = 0.1, 4.0
_VIEWS_PER_FIT, _MIN_EDGES = 6, 500
# A pure shift is not corrected: it distorts no map, and a lag between the images looks the same.
_MIN_ZOOM = 0.0175
_MIN_GAIN = 1.15  # in the gradient on the outlines, over the best with no zoom
# The outlines' gradient over the mean. Only sharp ones give a useful correction. Blurred ones give
# a warning, and only after many views: in a few, the lag of one fast turn can pass for a zoom.
_SHARP_PEAK, _MIN_PEAK, _MANY_VIEWS = 2.2, 1.35, 24
_SETTLED_VIEWS = 36  # from then on a view is new only after several times the motion


class ColourFit:
    """Estimates a zoom and a shift from colour to depth. Registered colour is left as it is."""

    def __init__(self) -> None:
        self._zoom, self._shift = 1.0, np.zeros(2)  # the shift as a share of the image's width
        self._seen_from: Transform | None = None
        self._warned = False
        self._forget()

    def _forget(self) -> None:
        self._views = 0
        # By the image's axis, the side of the object, the place along that axis, and the offset.
        self._profiles = np.zeros((2, 2, _BANDS, 2 * _REACH_PX + 1))
        self._edges = np.zeros(2)

    def depth_from_colour(self, camera: Camera) -> Array | None:
        """A homography between the pixels of two images of this size; None if they agree."""
        if self._zoom == 1:
            return None
        zoom, centre = self._zoom, (np.array([camera.width, camera.height]) - 1) / 2
        x, y = (1 - zoom) * centre + self._shift * camera.width
        return np.asarray(np.linalg.inv(np.array([[zoom, 0, x], [0, zoom, y], [0, 0, 1]])))

    def observe(self, view: View, odom_from_camera: Transform) -> None:
        """Take in a view whose colour has been through `depth_from_colour`."""
        if (
            view.colour is None
            or min(view.depth.shape) < 2 * _REACH_PX
            or not self._is_new(odom_from_camera)
        ):
            return
        view, self._seen_from = view.at_most(_MAX_PIXELS), odom_from_camera
        for axis, (depth, grey) in enumerate(
            ((view.depth, view.grey), (view.depth.T, view.grey.T))
        ):
            self._edges[axis] += _add_profiles(depth[::3], grey[::3], self._profiles[axis])
        self._views += 1
        if self._views % _VIEWS_PER_FIT == 0 and self._edges.min() >= _MIN_EDGES:
            self._fit(view.camera)

    def _is_new(self, pose: Transform) -> bool:
        if self._seen_from is None:
            return True
        moved_m, turned_deg = separation(self._seen_from, pose)
        steps = max(moved_m / _NEW_VIEW_M, turned_deg / _NEW_VIEW_DEG)
        return steps > (1 if self._views < _SETTLED_VIEWS else 6)

    def _fit(self, camera: Camera) -> None:
        across, down = map(_scores, self._profiles, (camera.width, camera.height))
        best = across.max(axis=2) + down.max(axis=2)
        zoom, rim = np.unravel_index(best.argmax(), best.shape)
        mean, unzoomed = self._profiles.mean(axis=3).sum(), best[np.abs(_ZOOMS).argmin()].max()
        if best.max() < _MIN_GAIN * unzoomed or abs(_ZOOMS[zoom]) < _MIN_ZOOM:
            return
        sharp = best.max() > _SHARP_PEAK * mean
        certain = sharp or (best.max() > _MIN_PEAK * mean and self._views >= _MANY_VIEWS)
        if certain and not self._warned:
            self._warned = True
            _log.warning(
                "Colour is not registered to depth: its scale differs by about %.0f%%.%s Turn "
                "registration on in the camera's driver.",
                100 * abs(_ZOOMS[zoom]),
                " That is corrected from here on, but for parallax." if sharp else "",
            )
        if not sharp:
            return
        shift_px = _SHIFTS_PX[[across[zoom, rim].argmax(), down[zoom, rim].argmax()]]
        self._shift = self._shift + self._zoom * shift_px / camera.width
        self._zoom *= 1 + float(_ZOOMS[zoom])
        self._forget()


def _add_profiles(depth: Floats2, grey: Floats2, profiles: Array) -> int:
    """Sum the gradient along the rows, round each end of an object. Gives the number of ends."""
    slopes = np.minimum(np.abs(grey[:, 2:] - grey[:, :-2]) / 2, _STEEPEST)
    slopes = cv2.copyMakeBorder(slopes, 0, 0, _REACH_PX + 1, _REACH_PX + 1, cv2.BORDER_REFLECT)
    windows = np.lib.stride_tricks.sliding_window_view(slopes, 2 * _REACH_PX + 1, axis=1)
    count, width = 0, depth.shape[1]
    for side, step in enumerate((1, -1)):
        rows, columns = _ends(depth[:, ::step])
        columns = columns if step == 1 else width - 1 - columns
        in_band = np.arange(_BANDS)[:, None] == columns * _BANDS // width
        profiles[side] += in_band @ windows[rows, columns]
        count += len(rows)
    return count


def _ends(depth: Floats2) -> tuple[NDArray[np.intp], ...]:
    """Each object's last pixel in a row."""
    here, beside, beyond = depth[:, :-_GAP_PX], depth[:, 1 : 1 - _GAP_PX], depth[:, _GAP_PX:]
    return np.nonzero((here > 0) & (beside == 0) & (beyond > _STEP * here))


def _scores(profiles: Array, length_px: int) -> Array:
    """The gradient on the outlines along one axis, for each zoom, rim and shift."""
    places_px = ((np.arange(_BANDS) + 0.5) / _BANDS - 0.5) * length_px
    offsets = np.rint(_ZOOMS[:, None] * places_px).astype(int)[..., None]
    moves = np.arange(_SHIFTS_PX[0] - _RIMS_PX[-1], _SHIFTS_PX[-1] + _RIMS_PX[-1] + 1)
    looked_at = (offsets + moves + _REACH_PX).clip(0, 2 * _REACH_PX)
    right, left = profiles[:, np.arange(_BANDS)[:, None], looked_at].sum(axis=2)
    shifts = _SHIFTS_PX - moves[0]
    return np.asarray(right[:, shifts + _RIMS_PX[:, None]] + left[:, shifts - _RIMS_PX[:, None]])
