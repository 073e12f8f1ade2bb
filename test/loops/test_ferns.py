from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.loops import ferns
from elasticfusion_ros.loops.ferns import FERNS, dissimilarity
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.tracking.preparation import prepare

PLACES = range(0, 320, 40)
FULL_SIZE = InputConfig(working_width_px=0)


def encode(view):
    return ferns.encode(Keyframe.of(view, 0, 0))


def view_at(index, width=160):
    return prepare(simulate("room", width=width).frame(index), FULL_SIZE)


@pytest.fixture(scope="module")
def views():
    return [view_at(index) for index in PLACES]


@pytest.fixture(scope="module")
def codes(views):
    return np.array([encode(view) for view in views])


def assert_recognised(view, place, codes, margin):
    scores = dissimilarity(encode(view), codes)
    assert margin * scores[place] < np.delete(scores, place).min()


def test_dissimilarity_is_the_share_of_ferns_that_differ_in_any_bit(codes):
    others = np.array([codes[0], codes[0], codes[0] ^ 15])
    others[1, : FERNS // 4] ^= 4
    assert dissimilarity(codes[0], others) == pytest.approx([0, 0.25, 1], abs=1 / FERNS)
    assert len(dissimilarity(codes[0], codes[:0])) == 0


def test_a_nearby_view_is_most_like_its_own_place(codes):
    for place, index in enumerate(PLACES):
        assert_recognised(view_at(index + 3), place, codes, margin=1.5)


@pytest.mark.parametrize("width", [100, 212, 640])
def test_resolution_hardly_matters(codes, width):
    for place in (1, 5):
        assert_recognised(view_at(PLACES[place], width), place, codes, margin=5)


@pytest.mark.parametrize(("gain", "offset"), [(0.5, 0), (1.15, 0), (0.7, 40)])
def test_exposure_hardly_matters(views, codes, gain, offset):
    for place, view in enumerate(views):
        colour = np.clip(gain * view.colour + offset, 0, 255).astype(np.uint8)
        assert_recognised(replace(view, colour=colour), place, codes, margin=5)


def test_holes_in_depth_are_not_taken_for_near_surfaces(views, codes):
    for place, view in enumerate(views):
        kept = np.indices(view.depth.shape).sum(axis=0) // 8 % 2 == 0
        assert_recognised(replace(view, vertices=view.vertices * kept), place, codes, margin=5)


def test_depth_alone_tells_places_apart(views):
    codes = np.array([encode(replace(view, colour=None)) for view in views])
    for place in (1, 5):
        assert_recognised(
            replace(view_at(PLACES[place] + 1), colour=None), place, codes, margin=1.5
        )


@pytest.mark.filterwarnings("error")
@given(st.sampled_from([1, 2, 31, 200]), st.sampled_from([1, 3, 41, 200]), st.sampled_from([0, 2]))
def test_any_view_has_a_code(height, width, depth_m):
    camera = Camera(width=width, height=height, fx=100, fy=100, cx=0, cy=0)
    depth, black = np.full((height, width), depth_m, "f4"), np.zeros((height, width, 3), np.uint8)
    code = encode(View.from_depth(camera, depth, black))
    assert code.shape == (FERNS,) and code.dtype == np.uint8 and code.max() < 16
