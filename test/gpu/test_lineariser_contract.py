"""What every `Lineariser` must do: the CPU's, CUDA's under emulation, and CUDA's on a device."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.gpu.cuda.lineariser import CudaLineariser
from elasticfusion_ros.gpu.self_check import equation_error
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser
from elasticfusion_ros.tracking.alignment.normal_equations import Terms
from elasticfusion_ros.tracking.preparation import prepare

WORKERS = Workers(1)
CPU = CpuLineariser(WORKERS)
MOTION = from_twist(np.array([0.004, -0.003, 0.002, 0.001, 0.003, -0.002]))
TERMS = Terms(
    *narrowed((0.05, 0.8, 4.0, 1.03, -2.0, 1.7))
)  # no two alike, so that their order shows


@pytest.fixture(params=["emulated", "device"])
def cuda(request):
    request.getfixturevalue("cupy" if request.param == "emulated" else "nvidia_gpu")
    return CudaLineariser()


@pytest.fixture(params=["cpu", "emulated", "device"])
def lineariser(request):
    if request.param == "cpu":
        return CPU
    request.getfixturevalue("cupy" if request.param == "emulated" else "nvidia_gpu")
    return CudaLineariser()


def equations(lineariser, source, target):
    pyramids = lineariser.source_pyramid(source), lineariser.target_pyramid(target)
    return [lineariser.linearise(*pair, MOTION, TERMS) for pair in zip(*pyramids, strict=True)]


def assert_agree(found, expected, tolerance=1e-3):
    errors = [equation_error(*pair) for pair in zip(found, expected, strict=True)]
    assert np.max(errors) < tolerance


def test_the_true_motion_is_found(lineariser, room, frames):
    old, new = (prepare(frames[index], InputConfig(), None, lineariser) for index in (8, 11))
    pyramids = lineariser.source_pyramid(old), lineariser.target_pyramid(new)
    found = Aligner(WORKERS, 1.0, lineariser).align(*pyramids, MOTION @ MOTION @ MOTION)
    truth = inverse(room.ground_truth.poses[11]) @ room.ground_truth.poses[8]
    error_m, error_deg = separation(found.target_from_source, truth)
    assert error_m < 0.004 and error_deg < 0.1
    assert found.inlier_share > 0.9 and found.overlap > 0.5 and found.correlation > 0.9


def test_a_plane_gets_its_own_vertices_and_normal(lineariser):
    camera = Camera(width=37, height=23, fx=40, fy=-44, cx=17, cy=12.5)
    v, u = np.indices((23, 37))
    rays = np.linalg.solve(camera.matrix, [u.ravel(), v.ravel(), np.ones(u.size)])
    plane = np.array([0.1, -0.05, 0.5])
    points = (rays / (plane @ rays)).reshape(3, 23, 37)
    view = lineariser.measure(camera, points[2].astype(np.float32), None)
    assert_allclose(view.vertices[:, 1:-1, 1:-1], points[:, 1:-1, 1:-1], atol=1e-5)
    assert_allclose(view.normals[:, 1:-1, 1:-1].T + plane / np.linalg.norm(plane), 0, atol=0.005)
    assert view.coverage == 21 * 35 / u.size


def test_nothing_seen_gives_zeros(lineariser, frames):
    view = prepare(frames[0], InputConfig())
    empty = lineariser.measure(view.camera, np.zeros_like(view.depth), view.colour)
    for sums in equations(lineariser, view, empty) + equations(lineariser, empty, view):
        assert not any(map(np.any, sums))


def test_masked_colour_is_left_out_and_its_geometry_is_not(lineariser, frames):
    view = prepare(frames[0], InputConfig())
    masked = replace(view, masked=np.full(view.depth.shape, 255, np.uint8))
    pairs = zip(equations(lineariser, masked, view), equations(lineariser, view, view), strict=True)
    for without, whole in pairs:
        assert whole.photometric.any() and not without.photometric.any()
        assert without.geometric_weight > 0.9 * whole.geometric_weight > 0


@pytest.mark.parametrize("kind", ["colour", "no colour", "masked"])
def test_real_frames_give_the_cpus_normal_equations(cuda, real_frames, kind):
    def all_levels(lineariser):
        frames = [replace(f, colour=None) if kind == "no colour" else f for f in real_frames[:2]]
        old, new = (prepare(frame, InputConfig(), None, lineariser) for frame in frames)
        if kind == "masked":
            old = replace(old, masked=np.where(old.grey > 120, 255, 0).astype(np.uint8))
        return equations(lineariser, old, new)

    expected = all_levels(CPU)
    assert len(expected) == 4 and expected[0].inliers > 2000
    assert_agree(all_levels(cuda), expected)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(width=st.integers(1, 130), height=st.integers(1, 70), flip=st.sampled_from([1, -1]))
def test_any_size_with_holes_and_edges_gives_the_cpus_result(cuda, width, height, flip):
    random, size = np.random.default_rng([width, height]), (height, width)
    camera = Camera(width=width, height=height, fx=90, fy=flip * 95, cx=width / 2, cy=height / 3)
    depth = random.normal(2, 0.004, size) + (np.arange(width) > width // 2)
    depth = (depth * (random.random(size) > 0.02)).astype(np.float32)
    colour = random.integers(100, 120, (*size, 3), np.uint8)
    found, expected = cuda.measure(camera, depth, colour), View.from_depth(camera, depth, colour)
    assert_allclose(found.vertices, expected.vertices, atol=1e-5)
    assert_allclose(found.normals, expected.normals, atol=1e-3)
    assert_agree(equations(cuda, found, found), equations(CPU, expected, expected))
