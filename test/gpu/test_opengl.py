import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.maps.surfels.chunks import SURFELS
from elasticfusion_ros.maps.surfels.splatter import CpuSplatter
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap
from elasticfusion_ros.tracking.preparation import prepare

CPU = CpuSplatter(Workers(1))
CONFIG = Config(mapping={"stable_confidence": 0.1})
NUDGE = from_twist(np.full(6, 0.003))  # off the pixels' centres, where a splat's rim is a toss-up


def blank(view):
    return replace(view, vertices=0 * view.vertices, normals=0 * view.normals)


def along(distance_m):
    return from_twist(np.array([distance_m, 0, 0, 0, 0, 0.0]))


def drawn(model, splatter, view, pose):
    model.splatter = splatter
    return model.predict(blank(view), pose, whole=True).view


@pytest.fixture(scope="module")
def view(frames):
    return prepare(frames[0], CONFIG.input)


@pytest.fixture
def model(view):
    model = SurfelMap(CONFIG, Workers(1))
    model.fuse(view, np.eye(4), 0)
    return model


def test_a_real_map_is_predicted_as_on_the_cpu(real_frames, new_slam, opengl):
    slam = new_slam("cpu")
    poses = [slam.process(frame).pose for frame in real_frames]
    view = prepare(real_frames[-1], CONFIG.input)
    ours, theirs = (drawn(slam.backend.model, each, view, poses[-1]) for each in (opengl, CPU))
    both = (ours.depth > 0) & (theirs.depth > 0)
    assert both.mean() > 0.99 * max(ours.coverage, theirs.coverage) > 0.3
    assert np.mean(np.abs(ours.depth - theirs.depth)[both] < 0.005) >= 0.98
    assert np.mean((ours.normals * theirs.normals).sum(axis=0)[both] > 0.99) >= 0.98
    assert np.mean(np.abs(ours.colour - theirs.colour.astype(int))[both] <= 2) >= 0.97


def test_the_copy_on_the_gpu_follows_every_change(
    room, frames, model, view, new_opengl, moves, all_births
):
    """It is compared with a second splatter, which is sent everything each time."""
    kept, fresh, store = new_opengl(), new_opengl(), model.store

    def assert_current():
        found = drawn(model, kept, view, np.eye(4))
        store.summaries["changed"] = 1
        assert_array_equal(found.vertices, drawn(model, fresh, view, np.eye(4)).vertices)
        assert found.coverage > 0.5

    assert_current()
    truth = room.ground_truth.poses
    for index in (3, 7, 11):  # it updates, adds, merges, removes and packs
        pose = np.linalg.inv(truth[0]) @ truth[index] @ along(0.01 * index)
        model.fuse(prepare(frames[index], CONFIG.input), pose, index / 4)
        assert_current()
    saved = model.state()
    model.follow(moves(from_twist(np.full(6, 0.02))))
    assert_current()
    model.restore(saved, 3)
    assert_current()
    model.wake(view, np.eye(4), 100, all_births)
    model.splatter = kept
    assert model.predict(blank(view), np.eye(4)).view.coverage > 0.5


def test_uploads_do_not_grow_with_the_map(model, view, opengl):
    uploads = []
    for step in range(1, 21):
        before = opengl.uploaded_bytes
        model.fuse(view, along(20 * step), step / 10)
        drawn(model, opengl, view, along(20 * step))
        uploads.append(opengl.uploaded_bytes - before)
    assert 0 < max(uploads[10:]) <= uploads[0] + SURFELS.itemsize < model.store.nbytes / 10
    before = opengl.uploaded_bytes
    assert drawn(model, opengl, view, along(200)).coverage > 0.5
    assert opengl.uploaded_bytes == before, "nothing there has changed"


def test_a_buffer_that_is_smaller_than_the_map_drops_what_was_drawn_longest_ago(
    model, view, new_opengl
):
    opengl, per_view = new_opengl(), len(model.store.order)
    opengl._renderer.resident._max_places = 2 * per_view + 4
    for step in range(1, 4):
        model.fuse(view, along(20 * step), step / 10)
    for step, is_held in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 1), (1, 0), (3, 0), (2, 0)):
        before, pose = opengl.uploaded_bytes, along(20 * step) @ NUDGE
        ours, theirs = (drawn(model, each, view, pose).depth for each in (opengl, CPU))
        assert np.mean(np.abs(ours - theirs) < 0.005) > 0.95
        assert (opengl.uploaded_bytes == before) == is_held
    opengl._renderer.resident._max_places = per_view // 2
    with pytest.raises(BackendError, match="buffers hold"):
        drawn(model, opengl, view, np.eye(4))


def test_the_buffer_grows_with_the_view(model, view, new_opengl, monkeypatch):
    monkeypatch.setattr("elasticfusion_ros.gpu.opengl.resident._MIN_PLACES", 1)
    opengl = new_opengl()
    assert drawn(model, opengl, view, along(100)).coverage == 0
    ours, theirs = (drawn(model, each, view, NUDGE) for each in (opengl, CPU))
    assert_allclose(ours.coverage, theirs.coverage, atol=0.001)


def test_any_thread_may_draw_and_the_contexts_own_ends_with_it(model, view, new_opengl):
    gc.collect()
    others = set(threading.enumerate())
    opengl = new_opengl()
    (own,) = set(threading.enumerate()) - others
    expected = drawn(model, opengl, view, np.eye(4))
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(drawn, model, opengl, view, np.eye(4)).result()
    assert_array_equal(found.vertices, expected.vertices)
    model.splatter = opengl = None
    own.join(10)
    assert not own.is_alive()


def test_a_context_whose_thread_has_ended_fails_and_does_not_hang(model, view, new_opengl):
    opengl = new_opengl()
    opengl._context._tasks.put(None)
    opengl._context._thread.join(10)
    with pytest.raises(BackendError, match="has ended"):
        drawn(model, opengl, view, np.eye(4))
