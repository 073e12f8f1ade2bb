"""What the camera measured at one pose of the graph, and its form in a saved map."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core import packing
from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.features import Features, detect
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.core.state import (
    State,
    camera_rows,
    checked,
    checked_cameras,
    checked_pages,
    page_array,
    require,
)
from elasticfusion_ros.graph.stored_photo import StoredPhoto, photos_from_state, photos_state
from elasticfusion_ros.tracking.mending import picture_of, view_of

VISIT_S = 300.0  # views of one session that lie farther apart in time are of two visits
_PIXELS = 30_000  # 160x120 from the usual sizes
_FEATURE = np.dtype([("point", "f4", 3), ("descriptor", "u1", 32)])  # a view's vertices are float32
_PAGES = "depth_pages", "colour_pages", "feature_pages"
_UNPACKED = 32  # keyframes: a search goes back and forth between a few


@dataclass(frozen=True, eq=False)
class Keyframe:
    """A measured view, kept small. It never changes: its pose is in the graph, under its index."""

    stamp: float
    clock_s: float
    camera: Camera
    depth_m: NDArray[np.float16]
    colour: Bytes3 | None
    features: Features
    noise: DepthNoise = USUAL_NOISE
    photo: StoredPhoto | None = None  # the graph's keyframes have one, unless they are of format 1

    @classmethod
    def of(
        cls, view: View, stamp: float, clock_s: float, photo: StoredPhoto | None = None
    ) -> "Keyframe":
        """Features are found before the images shrink."""
        small = view.at_most(_PIXELS)
        images = small.camera, small.depth.astype(np.float16), small.colour
        return cls(stamp, clock_s, *images, detect(view), view.noise, photo)

    @classmethod
    def of_shape(cls, view: View) -> "Keyframe":
        """Its depth alone, to hold against another keyframe's."""
        return cls.of(replace(view, colour=None), 0.0, 0.0)

    @property
    def has_colour(self) -> bool:
        """Whether there is `colour`."""
        return self.colour is not None

    def view(self) -> View:
        """The keyframe as something to align with, or to fuse."""
        return View.from_depth(
            self.camera, self.depth_m.astype(np.float32), self.colour, self.noise
        )

    def full_view(self) -> View:
        """Its photo, mended, at working resolution; `view` if it has none."""
        return view_of(self.photo.opened(), self.noise) if self.photo else self.view()

    def picture(self) -> tuple[Camera, Bytes3] | None:
        """Its colour at the largest size that there is, mended; None if it has none."""
        if self.photo and (colour := picture_of(self.photo.opened())) is not None:
            return self.photo.taken.camera, colour
        return None if self.colour is None else (self.camera, self.colour)

    def points(self, step_px: int) -> Array:
        """(rows, columns, 3): at every nth pixel from the second, in its frame; 0 if unknown."""
        camera = self.camera
        v, u = np.mgrid[1 : camera.height : step_px, 1 : camera.width : step_px]
        z = self.depth_m[v, u].astype(np.float64)
        return np.dstack([(u - camera.cx) / camera.fx * z, (v - camera.cy) / camera.fy * z, z])

    def log_brightness(self, blur_px: float) -> Array:
        """In which a change of exposure is an offset. It needs colour."""
        assert self.colour is not None
        grey = cv2.cvtColor(self.colour, cv2.COLOR_RGB2GRAY).astype(np.float32)
        return np.asarray(cv2.GaussianBlur(np.log(grey + 10), (0, 0), blur_px))


class PagedKeyframe(Keyframe):
    """The same to the bit, with its images and features in pages that are read when needed."""

    pages: tuple[Page, Page, Page]  # depth; colour, or an empty one; features

    def __init__(
        self,
        stamp: float,
        clock_s: float,
        camera: Camera,
        depth_m: NDArray[np.float16] | Page,
        colour: Bytes3 | Page | None,
        features: Features | Page,
        noise: DepthNoise = USUAL_NOISE,
        photo: StoredPhoto | None = None,
    ) -> None:
        if not isinstance(colour, Page):
            colour = Page() if colour is None else packing.pack_colour(colour)
        pages = (
            depth_m if isinstance(depth_m, Page) else packing.pack_depth(depth_m),
            colour,
            features if isinstance(features, Page) else _pack_features(features),
        )
        vars(self).update(
            stamp=stamp, clock_s=clock_s, camera=camera, noise=noise, photo=photo, pages=pages
        )

    @property
    def depth_m(self) -> NDArray[np.float16]:
        """As a `Keyframe` has it."""
        if (images := _unpacked(self))[0] is None:
            images[0] = packing.unpack_depth(self.pages[0], self.camera)
        return np.asarray(images[0])

    @property
    def colour(self) -> Bytes3 | None:
        """Likewise."""
        if (images := _unpacked(self))[1] is None and self.has_colour:
            images[1] = packing.unpack_colour(self.pages[1], self.camera)
        return cast("Bytes3 | None", images[1])

    @property
    def has_colour(self) -> bool:
        """It reads no page."""
        return len(self.pages[1]) > 0

    @property
    def features(self) -> Features:
        """As a `Keyframe` has them."""
        records = self.pages[2].read().view(_FEATURE)
        return Features(records["point"].astype(np.float64), records["descriptor"].copy())


@lru_cache(_UNPACKED)
def _unpacked(keyframe: PagedKeyframe) -> list[Any]:
    """Room for the depth and the colour of those that were used last."""
    return [None, None]


def _pack_features(features: Features) -> Page:
    records = np.empty(len(features.points), _FEATURE)
    records["point"], records["descriptor"] = features.points, features.descriptors
    return Page(records)


def paged(keyframe: Keyframe, pager: Pager | None = None) -> PagedKeyframe:
    """It is packed unless it is so already. With a pager, its pages come under that budget."""
    if not isinstance(keyframe, PagedKeyframe):
        images = keyframe.depth_m, keyframe.colour
        keyframe = PagedKeyframe(**vars(keyframe))
        _unpacked(keyframe)[:] = images  # a new keyframe is about to be looked up
    if pager:
        photo = keyframe.photo
        for page in (*keyframe.pages, *((photo.depth, photo.jpeg) if photo else ())):
            pager.keep(page)
    return keyframe


def keyframes_state(keyframes: Iterable[Keyframe]) -> State:
    """It shares the pages of those that have them."""
    kept = [paged(each) for each in keyframes]
    return {
        "stamps": np.array([k.stamp for k in kept], np.float64),
        "clocks_s": np.array([k.clock_s for k in kept], np.float64),
        "cameras": camera_rows(k.camera for k in kept),
        "noises": np.array([k.noise for k in kept], np.float64).reshape(-1, 2),
        **{name: page_array(k.pages[i] for k in kept) for i, name in enumerate(_PAGES)},
        **photos_state([k.photo for k in kept]),
    }


def keyframes_from_state(state: State) -> list[Keyframe]:
    """The inverse of `keyframes_state`. `InputError` if the state is malformed."""
    clocks_s = checked(state, "clocks_s", np.float64, None)
    count = len(clocks_s)
    stamps, cameras = checked(state, "stamps", np.float64, count), checked_cameras(state, count)
    # Maps of earlier releases do not state the noise.
    noises = checked(
        {"noises": np.tile(USUAL_NOISE, (count, 1)), **state}, "noises", "f8", count, 2
    )
    require((noises > 0).all(), "noises")
    contents = (_pages if _PAGES[0] in state else _plain_contents)(state, cameras)
    return [
        PagedKeyframe(stamp, clock_s, camera, depth, colour, features, DepthNoise(*noise), photo)
        for stamp, clock_s, camera, (depth, colour, features), noise, photo in zip(
            stamps.tolist(),
            clocks_s.tolist(),
            cameras,
            contents,
            noises.tolist(),
            photos_from_state(state, count),
            strict=True,
        )
    ]


def _pages(state: State, cameras: list[Camera]) -> Iterator[tuple[Any, Any, Any]]:
    pages = (checked_pages(state, name, len(cameras)) for name in _PAGES)
    for camera, depth, colour, features in zip(cameras, *pages, strict=True):
        require(packing.holds(depth, camera, packing.DEPTH_PLANES), "depth_pages")
        is_sound = not len(colour) or packing.holds(colour, camera, packing.COLOUR_PLANES)
        require(is_sound, "colour_pages")
        require(len(features) % _FEATURE.itemsize == 0, "feature_pages")
        require(
            np.isfinite(features.read(once=True).view(_FEATURE)["point"]).all(), "feature_pages"
        )
        yield depth, colour, features


def _plain_contents(state: State, cameras: list[Camera]) -> Iterator[tuple[Any, Any, Any]]:
    """Earlier maps have the images uncompressed, end to end."""

    def pieces(name: str, dtype: type, lengths: np.ndarray, *shape: int) -> list[np.ndarray]:
        require((lengths >= 0).all(), name)
        return np.split(checked(state, name, dtype, lengths.sum(), *shape), np.cumsum(lengths))

    pixels = np.array([camera.width * camera.height for camera in cameras], np.int64)
    coloured = checked(state, "coloured", np.bool_, len(cameras))
    counts = checked(state, "feature_counts", np.int64, len(cameras))
    depths = pieces("depths_m", np.float16, pixels)
    colours = pieces("colours", np.uint8, pixels * coloured, 3)
    points = pieces("feature_points", np.float64, counts, 3)
    require((np.abs(state["feature_points"]) < np.finfo(np.float32).max).all(), "feature_points")
    descriptors = pieces("descriptors", np.uint8, counts, 32)
    for i, camera in enumerate(cameras):
        size = camera.height, camera.width
        colour = colours[i].reshape(*size, 3) if coloured[i] else None
        yield depths[i].reshape(size), colour, Features(points[i], descriptors[i])
