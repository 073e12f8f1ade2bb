import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.calibration import IDEAL
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.depth import fill_pinholes
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.tracking.mending import mended_colour, mended_depth
from elasticfusion_ros.tracking.preparation import prepare

CONFIG = InputConfig(min_depth_m=0.2, max_depth_m=6, working_width_px=80)


def frame_of(depth, **more):
    height, width = depth.shape
    camera = Camera(width=width, height=height, fx=width, fy=width, cx=width / 2, cy=height / 2)
    return Frame(stamp=0, camera=camera, depth=depth, **more)


@pytest.mark.parametrize(
    ("size", "width_px", "working"),
    [
        ((640, 480), 320, (320, 240)),
        ((848, 480), 320, (424, 240)),
        ((1280, 720), 320, (426, 240)),
        ((641, 481), 0, (641, 481)),
        ((160, 120), 320, (160, 120)),
        ((20_000, 1), 80, (20_000, 1)),
    ],
)
def test_the_working_size(size, width_px, working):
    frame = frame_of(np.zeros(size[::-1], np.uint16), colour=np.zeros((*size[::-1], 3), np.uint8))
    view = prepare(frame, InputConfig(working_width_px=width_px))
    assert view.depth.shape == view.colour.shape[:2] == working[::-1]


@pytest.mark.parametrize("layout", ["plain", "read-only", "columns first", "strided", "unaligned"])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("u2", 1000), (">u2", 5000), ("f4", 1), (">f4", 1), ("f8", 1000), ("f2", 1)],
)
def test_every_encoding_of_depth_gives_the_same_metres(dtype, scale, layout):
    metres = np.tile(1.5 + np.arange(160) / 200, (120, 1))
    depth = (np.rint(metres * 1000) * scale / 1000).astype(dtype)
    depth = {
        "plain": depth,
        "read-only": np.frombuffer(depth.tobytes(), dtype).reshape(depth.shape),
        "columns first": np.asfortranarray(depth),
        "strided": np.repeat(depth, 2, axis=1)[:, ::2],
        "unaligned": np.frombuffer(b"0" + depth.tobytes(), dtype, offset=1).reshape(depth.shape),
    }[layout]
    view = prepare(frame_of(depth, depth_scale=scale), CONFIG)
    expected = metres.reshape(60, 2, 80, 2).mean(axis=(1, 3))
    assert_allclose(view.depth[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -2, 0, 0.19, 6.01, 8.5, 1e30, 1e300])
def test_a_reading_out_of_range_is_a_hole(value):
    depth = np.full((60, 80), 2.0)
    depth[:, 40:] = value
    view = prepare(frame_of(depth), CONFIG)
    assert not view.depth[:, 40:].any()
    assert_allclose(view.depth[1:-1, 1:39], 2, atol=1e-4)


@pytest.mark.filterwarnings("error")
@given(
    depth=arrays(st.sampled_from(["u2", "f4", "f8"]), st.tuples(*[st.integers(1, 12)] * 2)),
    scale=st.sampled_from([None, 1e-300, 1e-20, 5000, 1e20, 1e300]),
)
def test_any_image_gives_depths_in_range(depth, scale):
    view = prepare(frame_of(depth, depth_scale=scale), CONFIG)
    assert np.isfinite([view.vertices, view.normals]).all()
    assert ((view.depth == 0) | ((view.depth > 0.199) & (view.depth < 6.001))).all()


def test_late_colour_is_moved_to_where_the_depth_image_saw_it():
    colour = np.zeros((60, 80, 3), np.uint8)
    colour[19:22, 49:52] = 255
    frame = frame_of(np.full((60, 80), 2.0), colour=colour)
    depth_from_colour = from_twist(np.array([0.05, 0, 0, 0.04, 0.06, 0.1]))
    grey = prepare(frame, CONFIG, depth_from_colour).grey
    spot = np.linalg.solve(frame.camera.matrix, [100, 40, 2])
    u, v, z = frame.camera.matrix @ transform_points(depth_from_colour, spot)
    assert_allclose(
        (np.indices(grey.shape) * grey).sum((1, 2)) / grey.sum(), [v / z, u / z], atol=0.2
    )


def test_a_pinhole_in_a_plane_is_filled_exactly_and_an_edge_is_not_bridged():
    v, u = np.indices((20, 30))
    plane = (1 / (0.5 + 0.002 * u + 0.001 * v)).astype(np.float32)
    plane[:, 20:] += 1
    holed = plane.copy()
    holed[2:18:3, 2:18:3] = holed[:, 20] = 0
    filled = holed.copy()
    fill_pinholes(filled)
    assert not filled[:, 20].any()
    assert_allclose(np.delete(filled, 20, axis=1), np.delete(plane, 20, axis=1), rtol=1e-5)


@given(st.integers(2, 40), st.integers(2, 40), st.floats(-3, 3), st.floats(-3, 3))
def test_images_are_resampled_as_opencv_does_at_any_size(height, width, right_px, down_px):
    camera = Camera(width=width, height=height, fx=50, fy=50, cx=width / 2, cy=height / 2)
    lens = IDEAL._replace(right=right_px / 50, down=down_px / 50 + 1e-9)
    v, u = np.indices((height, width), np.float32)
    depth_m, still = 2 + 0.002 * u + 0.003 * v, np.zeros(6)
    colour = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    colour.flags.writeable = False
    u, v = u + np.float32(right_px), v + np.float32(down_px)

    ours, _ = mended_colour(camera, depth_m, colour, still, lens, None)
    theirs = cv2.remap(colour, u, v, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    assert_allclose(ours, theirs, atol=9)  # OpenCV may round a place to 1/32 of a pixel
    beyond_px = np.maximum(
        abs(u - (width - 1) / 2) - width / 2, abs(v - (height - 1) / 2) - height / 2
    )
    found_m = mended_depth(camera, depth_m, still, lens, None)
    assert_allclose(
        found_m[beyond_px < -0.01], (2 + 0.002 * u + 0.003 * v)[beyond_px < -0.01], 1e-5
    )
    assert not found_m[beyond_px > 0.01].any()
