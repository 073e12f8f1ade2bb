"""The joint adjustment's derivatives against numerical ones, and the calibration's file."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros import Camera
from elasticfusion_ros.core.calibration import LIMITS, UNCALIBRATED, Calibration
from elasticfusion_ros.core.geometry.projection import DepthNoise
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.calibration_files import read_intrinsics
from elasticfusion_ros.io.sources.refined import Refined
from elasticfusion_ros.refine.equations import Columns, Term, add_view, symmetric
from elasticfusion_ros.refine.landmarks import landmarks_of, measure_slopes, sight
from elasticfusion_ros.refine.raw_view import RawView
from elasticfusion_ros.tracking.mending import view_of

CAMERA = Camera(width=640, height=480, fx=525, fy=520, cx=319.5, cy=239.5)
SIZE = len(UNCALIBRATED.vector())
BIAS = np.arange(19, SIZE)
# Which residual, the unknowns that are moved together, and by how much. Poses come first.
CASES = {
    **{f"pose {k} by depth": (0, [k], 0.004) for k in range(6)},
    **{f"pose {k} by colour": (1, [k], 0.015 if k in (2, 5) else 0.005) for k in range(6)},
    **{f"depth optics {k}": (0, [6 + k], 0.03) for k in (0, 1, 2, 6)},
    **{f"colour optics {k}": (1, [14 + k], 0.015 if k in (0, 5) else 0.005) for k in range(6)},
    "colour distortion": (1, [20], 0.03),
    "depth readout": (0, [22], 0.02),
    "colour readout": (1, [23], 0.015),
    "colour lag": (1, [24], 0.005),
    "bias": (0, 6 + BIAS[::2], 0.002),
}


@pytest.fixture(scope="module")
def host():
    """A tilted plane with a smooth pattern, from a moving camera."""
    camera, (v, u) = CAMERA.shrunk(2), np.indices((240, 320))
    depth_m = 1 / (0.7 + 0.3 * (u - camera.cx) / camera.fx + 0.25 * (v - camera.cy) / camera.fy)
    grey = np.rint(128 + 55 * np.sin(u / 6) + 55 * np.sin(v / 7)).astype(np.uint8)
    taken = Circumstances(camera, velocity=np.array([0.4, 0.1, 0.2, 0.3, 0.9, 0.1]))
    photo, noise = Photo(depth_m.astype(np.float32), np.dstack([grey] * 3), taken), DepthNoise()
    view, landmarks = RawView.of(photo, noise, 0.7), landmarks_of(view_of(photo, noise), 3000)
    measure_slopes(landmarks, view)
    return view, landmarks


@pytest.mark.parametrize("name", CASES)
def test_a_small_change_is_read_back_from_the_normal_equations(host, name):
    (view, landmarks), (kind, unknowns, step) = host, CASES[name]
    change = np.zeros(6 + SIZE)
    change[unknowns] = step

    def sighted(sign):
        found = Calibration.of(UNCALIBRATED.vector() + sign * change[6:])
        moved = replace(view, taken=replace(view.taken, calibration=found))
        return sight(landmarks, [moved], [inverse(from_twist(sign * change[:6]))], 0.05)

    ahead, behind = sighted(1), sighted(-1)
    differences = ahead.distances_m - behind.distances_m, ahead.greys - behind.greys
    weights = ahead.depth_weights * behind.depth_weights, ahead.grey_weights * behind.grey_weights
    ones = np.ones_like(ahead.greys)
    terms = (
        Term(differences[0] / 2, ones * (weights[0] > 0) * (kind == 0), ones),
        Term(differences[1] / 2, ones * (weights[1] > 0) * (kind == 1), sighted(0).parallaxes),
    )
    system = np.zeros((7 + SIZE, 7 + SIZE))
    add_view(system, np.zeros((2, 0, 0)), landmarks, view, np.eye(4), Columns(1, 7), terms, 0)
    system = symmetric(system)
    numerical, mixed, analytic = (
        system[0, 0],
        system[0, 1:] @ change,
        change @ system[1:, 1:] @ change,
    )
    assert mixed / analytic == pytest.approx(1, abs=0.05)
    assert mixed / np.sqrt(numerical * analytic) > 0.98


@given(st.integers(0, 2**32 - 1))
def test_the_file_gives_back_the_calibration(tmp_path_factory, seed):
    departure = np.random.default_rng(seed).uniform(-0.1, 0.1, SIZE) * LIMITS.vector()
    departure[3:6] = 0
    refined = Refined.of(CAMERA, Calibration.of(UNCALIBRATED.vector() + departure))
    file = tmp_path_factory.getbasetemp() / "calibration.yaml"
    file.write_text(refined.text(None))
    read = read_intrinsics(file).refined
    assert_allclose(read.calibration.vector(), refined.calibration.vector(), atol=1e-6)
    assert_allclose(read.camera.matrix, refined.camera.matrix, atol=1e-6)


@pytest.mark.parametrize(
    "spoil",
    [
        ("lag_s: 0.0", "lag_s: soon"),
        ("zoom: 1.0", "zoom: 90"),
        ("bias_per_m", "bias"),
        ("x_m", "x"),
        ("refined:", "refine:"),
    ],
)
def test_a_spoilt_file_is_refused(tmp_path, spoil):
    (file := tmp_path / "c.yaml").write_text(
        Refined(CAMERA, UNCALIBRATED).text(None).replace(*spoil)
    )
    with pytest.raises(InputError, match=r"c\.yaml"):
        read_intrinsics(file)
