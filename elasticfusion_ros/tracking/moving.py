"""What moved: the tracker's outliers (Newcombe et al., KinectFusion, equation 17 and figure 7)."""

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import NEAREST_M, surface_thickness_m
from elasticfusion_ros.core.geometry.transforms import Transform, transform_points
from elasticfusion_ros.core.geometry.view import View

_MIN_GAP_M = 0.05  # as the aligner's finest gate
_EDGE = np.ones((5, 5), np.uint8)  # a depth edge may be misplaced within this
_SPECK = np.ones((3, 3), np.uint8)
_NO_SURFACE_M = 1e3
_CREASE_COSINE = 0.85
_MOVED_SHARE = 0.25  # of a smooth patch, for all of it to have moved


def moving_mask(view: View, reference: View, reference_from_view: Transform) -> NDArray[np.bool_]:
    """The pixels whose points lie well before the reference, and the patches that they are part of.

    Points behind it are outliers too, but they show what has been uncovered, not what has moved.
    """
    points = transform_points(reference_from_view, np.moveaxis(view.vertices, 0, -1).astype(float))
    z = np.maximum(points[..., 2], NEAREST_M)
    pixels = (points @ reference.camera.matrix[:2].T / z[..., None]).astype(np.float32)
    nearest_m = cv2.erode(np.where(reference.depth > 0, reference.depth, _NO_SURFACE_M), _EDGE)
    nearest_m[reference.depth == 0] = 0
    expected_m = cv2.remap(nearest_m, pixels[..., 0], pixels[..., 1], cv2.INTER_NEAREST)
    gap_m = _MIN_GAP_M + surface_thickness_m(view.pinhole, expected_m)  # type: ignore[arg-type]
    before = ((view.depth > 0) & (z < expected_m - gap_m)).astype(np.uint8)
    return _completed(cv2.morphologyEx(before, cv2.MORPH_OPEN, _SPECK) > 0, view)


def _completed(outliers: NDArray[np.bool_], view: View) -> NDArray[np.bool_]:
    """Grow the outliers over smooth patches: a moving body is often an outlier only in part."""
    smooth = view.depth > 0
    for axis in (1, 2):
        before, after = (np.roll(view.normals, step, axis) for step in (-1, 1))
        smooth &= (before * after).sum(axis=0) > _CREASE_COSINE
    count, labels = cv2.connectedComponents(smooth.astype(np.uint8), connectivity=4)
    patches = np.asarray(labels, np.intp)
    sizes = np.bincount(patches.ravel(), minlength=count)
    moved = np.bincount(patches[outliers], minlength=count) > _MOVED_SHARE * sizes
    with_rims = cv2.dilate((moved[patches] & smooth).astype(np.uint8), _SPECK) > 0
    return np.asarray(outliers | (with_rims & (view.depth > 0)))


def enlarged(mask: NDArray[np.bool_], camera: Camera, factor: int) -> NDArray[np.bool_]:
    """Scale a mask from the working resolution up to the camera's."""
    whole = np.zeros((camera.height, camera.width), bool)
    blocks = mask.repeat(factor, axis=0).repeat(factor, axis=1)
    whole[: blocks.shape[0], : blocks.shape[1]] = blocks
    return whole
