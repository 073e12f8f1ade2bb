"""Colours each texel from the pictures that show it best, or else from the map."""

import logging
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.io.textured.sight import Posed, Runs, sights
from elasticfusion_ros.io.textured.surface import Surface
from elasticfusion_ros.io.textured.survey import Survey
from elasticfusion_ros.io.textured.unwrapping import Unwrapped, unwrapped

_log = logging.getLogger(__name__)
_USUAL_SIDE_PX, _MAX_SIDE_PX = 4096, 8192
_SURVEY_POINTS = 100_000
_CHOOSINESS = 4  # the power of the weights: a mean of many pictures is blurred
_SHARPNESS_POWER = 2
_NEIGHBOURS = 16
_WHITE_PERCENTILE = 99.8
_TEXELS_AT_ONCE = 1 << 18
_JPEG_QUALITY = 90


@dataclass(frozen=True, eq=False)
class TexturedMesh:
    """In the map frame."""

    surface: Surface
    normals: Floats2  # of the vertices
    places: Floats2  # (n, 2): in the texture, from its top left corner (0, 0) to (1, 1)
    jpeg: bytes
    has_colour: bool  # or else it is plain grey, and only a light shows its shape


def textured(surface: Surface, full: Mesh, keyframes: Posed, texel_m: float | None) -> TexturedMesh:
    """`surface` is a simpler form of `full`, whose colours serve where no picture reaches."""
    finest_m = texel_m or _finest_detail_m(full, keyframes)
    flat = unwrapped(surface, finest_m, _MAX_SIDE_PX if texel_m else _USUAL_SIDE_PX)
    if texel_m and flat.texel_m > texel_m:
        _log.warning("The texture is at its largest: crop the map for a finer resolution.")
    width, height = flat.size_px
    _log.info(
        "The mesh has %s triangles, and a texture of %dx%d pixels of %.1f mm.",
        f"{len(surface.triangles):,}",
        *(width, height, 1e3 * flat.texel_m),
    )
    texture = _padded(flat, _colours(flat.points, surface, full, keyframes))
    jpeg = cv2.imencode(".jpg", texture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
    places = (flat.places_px + 0.5) / np.array([width, height], np.float32)
    has_colour = bool(keyframes or np.ptp(full.colours))
    return TexturedMesh(flat.surface, flat.normals, places, jpeg.tobytes(), has_colour)


def _finest_detail_m(full: Mesh, keyframes: Posed) -> float:
    """A little less than a pixel of the nearer pictures covers; without any, half a voxel."""
    pixels_m = [
        np.median(keyframe.depth_m[keyframe.depth_m > 0]) / keyframe.photo.taken.camera.fx
        for keyframe, _ in keyframes
        if keyframe.photo and keyframe.depth_m.any()
    ]
    if pixels_m:
        return 0.7 * float(np.percentile(pixels_m, 10))
    first, second = full.vertices[full.triangles[::10, :2].T]
    return 0.5 * float(np.median(np.linalg.norm(first - second, axis=1)))


def _colours(points: Floats2, surface: Surface, full: Mesh, keyframes: Posed) -> Floats2:
    vertices = KDTree(full.vertices, balanced_tree=False, compact_nodes=False)
    if not keyframes:
        return _between(vertices, full.colours, points)
    some = np.random.default_rng(0).choice(len(points), min(len(points), _SURVEY_POINTS), False)
    samples = points[np.sort(some)]
    survey = Survey(sights(keyframes, surface, "Comparing pictures"), samples)
    runs, sums = Runs(points), np.zeros((len(points), 4), np.float32)
    for index, sight in enumerate(sights(keyframes, surface, "Texturing")):
        merit = np.float32(np.exp(_SHARPNESS_POWER * survey.sharpness[index]))
        weights = (merit * sight.weights) ** _CHOOSINESS
        sight.add(survey.evened(index, sight.picture), weights, runs, sums)
    unseen = sums[:, 3] < 1e-30
    colours = sums[:, :3]
    colours /= np.maximum(sums[:, 3:], 1e-30)
    colours[unseen] = _between(vertices, full.colours, points[unseen])
    if survey.is_seen.any():  # the map's colours are brought to the exposure of what is near
        seen = samples[survey.is_seen]
        gaps = survey.colours[survey.is_seen] - _between(vertices, full.colours, seen)
        smooth = _between(KDTree(seen), gaps, samples, _NEIGHBOURS, softness_m=0.1)
        colours[unseen] += _between(KDTree(samples), smooth, points[unseen])
    return _rolled_off(colours, float(np.percentile(colours[some], _WHITE_PERCENTILE)))


def _rolled_off(colours: Floats2, white: float) -> Floats2:
    """Evening out can lift what was bright beyond 255: bend the top of the scale to hold it."""
    if white > 255:
        knee = max(255 - (white - 255), 128)
        above = (colours - knee).clip(0)
        colours += above / (1 + above * (1 / (255 - knee) - 1 / (white - knee))) - above
    return colours


def _between(
    tree: KDTree, values: np.ndarray, points: Floats2, count: int = 3, softness_m: float = 1e-3
) -> Floats2:
    """The mean of the values of the nearest in the tree, by inverse distance."""
    means = np.empty((len(points), 3), np.float32)
    for start in range(0, len(points), _TEXELS_AT_ONCE):
        part = slice(start, start + _TEXELS_AT_ONCE)
        distances_m, nearest = tree.query(points[part], range(1, min(count, tree.n) + 1), eps=0.5)
        weights = 1 / (distances_m + softness_m)
        means[part] = np.einsum("nk,nkc->nc", weights, values[nearest]) / weights.sum(1)[:, None]
    return means


def _padded(flat: Unwrapped, colours: Floats2) -> Bytes3:
    """A texel between the charts takes the nearest colour, since filtering mixes it in."""
    empty = np.ones(flat.size_px[::-1], np.uint8)
    texture = np.empty((*empty.shape, 3), np.uint8)
    empty.reshape(-1)[flat.texels] = 0
    texture.reshape(-1, 3)[flat.texels] = np.rint(colours).clip(0, 255)
    labels = cv2.distanceTransformWithLabels(empty, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)[
        1
    ]
    return np.asarray(texture[empty == 0][np.asarray(labels, np.int32) - 1])
