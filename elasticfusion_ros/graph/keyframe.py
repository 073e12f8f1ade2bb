"""What the camera measured at one pose of the graph, and its form in a saved map."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.core.features import Features, detect
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.state import State, checked, require
from elasticfusion_ros.graph.stored_photo import StoredPhoto, photos_from_state, photos_state
from elasticfusion_ros.tracking.mending import picture_of, view_of

VISIT_S = 300.0  # views of one session that lie farther apart in time are of two visits
_PIXELS = 30_000  # 160x120 from the usual sizes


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


def keyframes_state(keyframes: list[Keyframe]) -> State:
    """Keyframes may be of several cameras, so their images are laid end to end."""

    def rows(values: list[Any], dtype: type, *shape: int) -> np.ndarray:
        parts = [np.reshape(value, (-1, *shape)) for value in values if value is not None]
        return np.concatenate([np.zeros((0, *shape), dtype), *parts], dtype=dtype)

    return {
        "stamps": rows([k.stamp for k in keyframes], np.float64),
        "clocks_s": rows([k.clock_s for k in keyframes], np.float64),
        "cameras": rows([astuple(k.camera) for k in keyframes], np.float64, 6),
        "noises": rows([k.noise for k in keyframes], np.float64, 2),
        "coloured": rows([k.colour is not None for k in keyframes], np.bool_),
        "feature_counts": rows([len(k.features.points) for k in keyframes], np.int64),
        "depths_m": rows([k.depth_m for k in keyframes], np.float16),
        "colours": rows([k.colour for k in keyframes], np.uint8, 3),
        "feature_points": rows([k.features.points for k in keyframes], np.float64, 3),
        "descriptors": rows([k.features.descriptors for k in keyframes], np.uint8, 32),
        **photos_state([k.photo for k in keyframes]),
    }


def keyframes_from_state(state: State) -> list[Keyframe]:
    """The inverse of `keyframes_state`. `InputError` if the state is malformed."""
    clocks_s = checked(state, "clocks_s", np.float64, None)

    def each(name: str, dtype: type, *shape: int) -> np.ndarray:
        return checked(state, name, dtype, len(clocks_s), *shape)

    def pieces(name: str, dtype: type, lengths: np.ndarray, *shape: int) -> list[np.ndarray]:
        require((lengths >= 0).all(), name)
        return np.split(checked(state, name, dtype, lengths.sum(), *shape), np.cumsum(lengths))

    cameras = [
        Camera(width=int(width), height=int(height), fx=fx, fy=fy, cx=cx, cy=cy)
        for width, height, fx, fy, cx, cy in each("cameras", np.float64, 6).tolist()
    ]
    require(all(c.width * c.height < 2**31 for c in cameras), "cameras")
    pixels = np.array([camera.width * camera.height for camera in cameras], np.int64)
    coloured, counts = each("coloured", np.bool_), each("feature_counts", np.int64)
    depths = pieces("depths_m", np.float16, pixels)
    colours = pieces("colours", np.uint8, pixels * coloured, 3)
    points = pieces("feature_points", np.float64, counts, 3)
    descriptors = pieces("descriptors", np.uint8, counts, 32)
    stamps = each("stamps", np.float64)
    # Maps of earlier releases do not state the noise.
    noises = each("noises", np.float64, 2) if "noises" in state else [USUAL_NOISE] * len(stamps)
    require(bool(np.all(np.array(noises) > 0)), "noises")
    photos = photos_from_state(state, len(stamps))
    return [
        Keyframe(
            float(stamps[i]),
            float(clocks_s[i]),
            camera,
            depths[i].reshape(camera.height, camera.width),
            colours[i].reshape(camera.height, camera.width, 3) if coloured[i] else None,
            Features(points[i], descriptors[i]),
            DepthNoise(*map(float, noises[i])),
            photos[i],
        )
        for i, camera in enumerate(cameras)
    ]
