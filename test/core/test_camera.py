import numpy as np
import pytest

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.errors import InputError

GOOD = {"width": 643, "height": 481, "fx": 517.3, "fy": -516.5, "cx": 318.6, "cy": 255.3}


@pytest.mark.parametrize("factor", [1, 2, 3, 8])
def test_a_shrunk_pixel_looks_through_the_centre_of_its_block(factor):
    camera = Camera(**GOOD)
    small = camera.shrunk(factor)
    u, v = (np.arange(first * factor, (first + 1) * factor).mean() for first in (7, 11))
    ray = np.linalg.solve(camera.matrix, [u, v, 1])
    np.testing.assert_allclose(small.matrix @ ray, [7, 11, 1])
    assert (small.width, small.height) == (643 // factor, 481 // factor)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("width", bad) for bad in (0, -640, 640.0, np.nan, "640")),
        *(("fx", bad) for bad in (0, -525, np.inf, 1e39)),
        *(("fx", other_unit) for other_unit in (0.81, 3.6)),  # image widths, millimetres
        ("fy", -1e-20),
        ("cx", 1e30),
        ("height", 0),
        ("fy", 0),
        ("cy", np.nan),
    ],
)
def test_an_impossible_camera_is_refused(name, value):
    with pytest.raises(InputError, match="give"):
        Camera(**{**GOOD, name: value})


def test_a_size_may_be_a_numpy_integer():
    assert Camera(**{**GOOD, "width": np.int64(643)}) == Camera(**GOOD)
