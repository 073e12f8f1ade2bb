"""Loops that are believed, refused and retracted, and maps that merge and split."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.graph import pose_graph
from elasticfusion_ros.graph.free_space import sample_points
from elasticfusion_ros.graph.layout import Layout
from elasticfusion_ros.graph.loop import ClosureKind
from elasticfusion_ros.graph.seams import close_seams

DRIFT = (0, 0, 0, 0.01, 0.07, 0)
GLOBAL = ClosureKind.GLOBAL


def ahead(distance_m):
    return (0, 0.17 * -distance_m, distance_m, 0, 0, 0)


def steps(poses):
    return np.linalg.inv(poses[:-1]) @ poses[1:]


def test_a_drifted_ring_closes_and_its_start_stays(walk):
    ring = walk(DRIFT).go(0, 402)
    before_m = ring.errors_m()
    assert ring.close(0)
    assert before_m[-1] > 0.25 and ring.errors_m()[-1] < 0.01
    assert ring.errors_m().mean() < before_m.mean() / 3
    assert_allclose(ring.path[0], ring.truth[0], atol=1e-6)


def test_a_second_closure_does_not_reopen_the_first(walk):
    ring = walk((0, 0, 0, 0, 0.12, 0)).go(0, 402)
    assert ring.close(0) and ring.go(402, 600).close(31)
    path = ring.path
    assert_allclose(inverse(path[0]) @ path[401], inverse(ring.truth[0]) @ ring.truth[401], 0, 0.02)
    assert ring.retracted() == [False, False]


def test_later_laps_of_a_closed_ring_add_no_keyframes(walk):
    ring = walk().go(0, 395)
    assert ring.close(0)
    count = len(ring.atlas.keyframes)
    assert len(ring.go(395, 900).atlas.keyframes) <= count + 1
    assert_allclose([tracking.pose for tracking in ring.trackings], ring.truth, atol=1e-9)


@pytest.mark.parametrize("error", [ahead(5), (0, 3, 0, 0, 0, 0), (0, 0, 0, 0, np.pi / 2, 0)])
def test_a_gross_false_loop_is_refused_and_changes_nothing(walk, error):
    ring = walk(DRIFT).go(0, 402)
    before = ring.path
    assert not ring.close(0, error, support=50)
    assert ring.closures.refusals[GLOBAL] == {"strain": 1}
    assert np.array_equal(ring.path, before) and not ring.closures.lines


@pytest.mark.parametrize("error_m", [0.7, 0.9])
def test_a_subtle_false_loop_gives_way_only_to_one_with_more_support(walk, error_m):
    clean, misled = (walk(DRIFT).go(0, 402) for _ in range(2))
    assert misled.close(0, ahead(error_m), support=4)
    for each in (clean, misled):
        each.go(402, 420)
    assert not misled.close(3, support=4)
    assert misled.close(3, support=5) and clean.close(3)
    assert misled.retracted() == [True, False] and misled.closures.misled
    assert_allclose(misled.path, clean.path, atol=0.002)


def test_a_true_loop_stands_against_a_later_one_with_less_support(walk):
    ring = walk((0, 0, 0, 0, 0.12, 0)).go(0, 402)
    assert ring.close(0, support=10)
    assert not ring.go(402, 420).close(3, ahead(0.6), support=3)
    assert ring.retracted() == [False] and ring.errors_m()[-1] < 0.02


def test_a_retraction_takes_what_was_built_on_the_loop_and_it_is_not_believed_again(walk):
    clean, misled = (walk(DRIFT).go(0, 402) for _ in range(2))
    assert misled.close(0, ahead(0.8))
    assert misled.go(402, 410).close(1, ahead(0.8), kind=ClosureKind.LOCAL)
    misled.go(410, 420).closures.retract(misled.closures.lines[0].id)
    assert misled.retracted() == [True, True]
    assert_allclose(misled.path, clean.go(402, 420).path, atol=0.002)
    assert not misled.close(3, ahead(0.8), support=50)
    assert misled.closures.refusals[GLOBAL] == {"retracted": 1}


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_no_correction_changes_the_motion_between_frames_by_a_centimetre(walk, seed):
    random = np.random.default_rng(seed)
    ring = walk(random.normal(0, [0.1, 0.1, 0.1, 0.02, 0.05, 0.02])).go(0, 396)
    for start in range(396, 516, 20):
        before = steps(ring.go(start, start + 20).path)
        gaps = np.array(ring.true_keyframes[:30])[:, :3, 3] - ring.truth[-1][:3, 3]
        error = random.normal(0, [0.015] * 3 + [0.005] * 3)
        ring.close(int(np.linalg.norm(gaps, axis=1).argmin()), error, kind=ClosureKind.LOCAL)
        assert np.linalg.norm((steps(ring.path) - before)[:, :3, 3], axis=1).max() < 0.01
    assert len(ring.closures.lines) > 2


def test_maps_merge_and_split_and_the_home_map_keeps_its_frame(walk):
    ring = walk().go(0, 60).go(300, 402, after_loss=True)
    graph, home = ring.atlas.graph, ring.path[:60]
    assert len(set(graph.maps)) == 2 and all(t.pose is None for t in ring.trackings[60:])
    assert ring.close(0, kind=ClosureKind.MERGE)
    assert ring.go(402, 404).trackings[-1].pose == pytest.approx(ring.truth[-1])
    assert_allclose(ring.path, ring.truth, atol=1e-9)  # those that were lost have their poses now

    ring.closures.retract(ring.closures.lines[0].id)
    assert len(set(ring.atlas.graph.maps)) == 2 and ring.go(404, 406).trackings[-1].pose is None
    assert_allclose(ring.path[:60], home, atol=1e-9)
    assert_allclose(steps(ring.path[60:]), steps(np.array(ring.truth[60:])), atol=1e-6)


def test_a_first_map_that_served_nobody_gives_its_place_to_the_next(walk):
    assert walk().go(0, 5).go(300, 302, after_loss=True).trackings[-1].pose is None
    ring = walk().go(0, 3).go(300, 402, after_loss=True)
    assert all(tracking.pose is not None for tracking in ring.trackings)
    home = ring.path[3:]
    assert ring.close(0, kind=ClosureKind.MERGE)
    assert_allclose(ring.path[3:], home, atol=1e-9)


def test_the_store_keeps_maps_apart_and_a_merge_brings_them_together(walk):
    ring = walk().go(0, 1)
    layout = Layout(ring.atlas)
    layout.add_keyframe()
    for index in (*range(1, 60), *range(380, 402)):
        ring.go(index, index + 1, after_loss=index == 380)
        if len(layout.standing) < len(ring.atlas.keyframes):
            layout.add_keyframe()
    clocks_s = np.array([keyframe.clock_s for keyframe in ring.atlas.keyframes])
    points = TimedPoints(layout.standing[:, :3, 3], clocks_s)
    assert np.linalg.norm(points.positions[-1]) > 100 and layout.catch_up() is None
    for each in set(ring.atlas.graph.maps):
        expected = ring.atlas.graph.poses[ring.atlas.graph.maps == each, :3, 3]
        assert_allclose(layout.part(each).own(points).positions, expected, atol=1e-9)

    assert ring.close(0, kind=ClosureKind.MERGE)
    moved = layout.catch_up().move(points).positions
    assert_allclose(moved, np.array(ring.true_keyframes)[:, :3, 3], atol=1e-9)
    assert layout.catch_up() is None


def test_the_deformation_graph_closes_the_seam_that_a_local_loop_leaves(walk, warped):
    ring = walk(depth_m=2).go(0, 402)
    assert ring.close(0, kind=ClosureKind.LOCAL)
    atlas, edge = ring.atlas, ring.atlas.graph.edges[-1]
    standing, own = atlas.graph.poses.copy(), atlas.keyframes[edge["second"]]
    nodes = TimedPoints.joined(
        [
            TimedPoints(sample_points(each)[::5], np.full(3, each.clock_s)).placed(pose)
            for each, pose in zip(atlas.keyframes, standing, strict=True)
        ]
    )
    assert close_seams(atlas, standing, nodes, 0.05) is None

    standing[edge["second"]] = standing[edge["second"]] @ from_twist(np.array(ahead(0.02)))
    points = sample_points(own)
    sides = (standing[edge["second"]], own.clock_s), (standing[0] @ edge["first_from_second"], 0)
    deformation = close_seams(atlas, standing, nodes, 0.05)
    new, old = (
        warped(deformation, TimedPoints(transform_points(pose, points), np.full(12, born_s)))
        for pose, born_s in sides
    )
    assert np.linalg.norm(new.positions - old.positions, axis=1).max() < 0.004
    assert (
        np.abs(warped(deformation, nodes[60:150]).positions - nodes[60:150].positions).max() < 2e-3
    )
    assert close_seams(atlas, standing, nodes, 1e-5) is None


def test_a_small_loop_moves_only_its_window_unless_it_closes_a_longer_way(walk, monkeypatch):
    monkeypatch.setattr(pose_graph, "_WINDOW_KEYFRAMES", 20)
    ring = walk().go(0, 402)
    count = len(ring.atlas.keyframes)

    def moved(keyframe, error_m):
        before = ring.atlas.graph.poses
        assert ring.close(keyframe, ahead(error_m), kind=ClosureKind.LOCAL)
        return np.abs(ring.atlas.graph.poses - before).max(axis=(1, 2)) > 1e-6

    near = moved(count - 6, 0.05)
    assert near[-5:].all() and not near[:-21].any()
    assert moved(0, -0.05)[2:].all()
