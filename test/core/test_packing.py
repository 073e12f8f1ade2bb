"""Packed images come back to the bit, and what is no image is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from elasticfusion_ros.core import packing
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.errors import InputError

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=9)


def camera_of(image):
    return Camera(width=image.shape[1], height=image.shape[0], fx=9, fy=9, cx=0, cy=0)


@settings(max_examples=40)
@given(
    arrays(np.float16, SHAPES, elements=st.floats(-65504, 65504, width=16)),
    arrays(np.uint8, SHAPES.map(lambda shape: (*shape, 3))),
)
def test_any_image_comes_back(depth_m, colour):
    back = packing.unpack_depth(packing.pack_depth(depth_m), camera_of(depth_m))
    assert back.shape == depth_m.shape and back.tobytes() == depth_m.tobytes()
    back = packing.unpack_colour(packing.pack_colour(colour), camera_of(colour))
    assert np.array_equal(back, colour)


def test_a_noisy_wall_takes_under_a_byte_a_pixel_and_errs_far_less_than_its_noise():
    wall_m = np.linspace(1, 4, 320) + np.random.default_rng(0).normal(0, 0.005, (240, 320))
    page = packing.pack_depth(wall_m.astype(np.float32))
    assert len(page) < wall_m.size
    assert np.abs(packing.unpack_depth(page, camera_of(wall_m)) / wall_m - 1).max() < 5e-4


def test_what_is_no_image_of_the_camera_is_refused():
    depth_m = np.ones((6, 8), np.float16)
    camera, good = camera_of(depth_m), packing.pack_depth(depth_m)
    assert packing.holds(good, camera, packing.DEPTH_PLANES)
    smaller, cut = packing.pack_depth(depth_m[1:]), Page(good.read()[:-4])
    assert not any(packing.holds(each, camera, packing.DEPTH_PLANES) for each in (smaller, Page()))
    for page in (smaller, cut, Page(), Page(b"text"), packing.pack_depth(depth_m * np.inf)):
        with pytest.raises(InputError, match="damaged"):
            packing.unpack_depth(page, camera)
