import numpy as np
import pytest

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError

CAMERA = Camera(width=4, height=3, fx=4, fy=4, cx=1.5, cy=1)
DEPTH = np.ones((3, 4), np.uint16)


def frame(**changes):
    return Frame(**{"stamp": 0.0, "camera": CAMERA, "depth": DEPTH, **changes})


@pytest.mark.parametrize(
    ("dtype", "scale", "metres"),
    [("u2", None, 0.001), (">u2", None, 0.001), ("f4", None, 1), ("f8", 1000, 0.001)],
)
def test_the_unit_of_depth_follows_its_type_unless_given(dtype, scale, metres):
    assert frame(depth=DEPTH.astype(dtype), depth_scale=scale).metres_per_unit == metres


def test_stamps_may_count_frames():
    assert frame(stamp=np.int64(45), stamp_unit_s=1 / 30).time_s == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"depth": DEPTH.T}, r"shape \(4, 3\)"),
        ({"depth": DEPTH[..., None]}, r"shape \(3, 4, 1\)"),
        ({"depth": DEPTH.tolist()}, "NumPy array"),
        ({"depth": None}, "NumPy array"),
        ({"depth": DEPTH.astype(np.uint8)}, "uint8"),
        ({"depth": DEPTH.astype(np.int16)}, "is int16"),
        ({"colour": np.zeros((3, 4), np.uint8)}, "colour image"),
        ({"colour": np.zeros((3, 4, 4), np.uint8)}, "colour image"),
        ({"colour": np.zeros((3, 4, 3))}, "float64"),
        *(({"depth_scale": bad}, "depth_scale") for bad in (0, -1, np.nan, np.inf, "5000")),
        *(({"stamp_unit_s": bad}, "stamp_unit_s") for bad in (0, np.nan, None)),
        *(({"stamp": bad}, "stamp") for bad in (np.nan, -np.inf, None, "12.5")),
        ({"colour_stamp": np.nan}, "stamp"),
        ({"stamp": 1e300, "stamp_unit_s": 1e300}, "stamp"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        frame(**changes)
