"""Two cameras on one body, against simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from benchmarks.harness import mapped
from elasticfusion_ros import Slam, TrackingState, open_recording, refine_map
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation, to_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.simulation import Sensor, WithRear, simulate
from elasticfusion_ros.tracking.clock import Clock
from elasticfusion_ros.tracking.motion import MotionModel
from elasticfusion_ros.tracking.support import Sighting, Support

ROOM = simulate("room", width=160)


def frames_of(rig, count):
    return [frame for index in range(0, 3 * count, 3) for frame in rig.frames(index)]


def ate_m(slam):
    return evaluate(slam.trajectory(), ROOM.ground_truth).ate_rmse_m


def causes(report):
    return {each["cause"]: each["message"] for each in report["verdict"]["findings"]}


@pytest.fixture(scope="module")
def frames():
    return frames_of(WithRear(ROOM), 50)


@given(st.integers(0, 2**32 - 1))
def test_the_solve_is_that_of_both_cameras_normal_equations(seed):
    random = np.random.default_rng(seed)
    lead_from_rear = from_twist(random.normal(0, 1, 6))
    roots = random.normal(0, 0.002, (2, 6, 6))
    covariances = roots @ roots.swapaxes(1, 2) + 1e-6 * np.eye(6)
    errors = [from_twist(random.normal(0, 1e-4, 6)) for _ in range(2)]
    rear = lead_from_rear @ errors[1]
    seen = Sighting(0.0, lead_from_rear, rear, covariances[1], rear, MotionModel())
    pose, _ = Support(0.0, np.eye(4), [seen], None, True).solve(errors[0], covariances[0])

    def cost(lead):
        gaps = to_twist(inverse(errors[0]) @ lead), to_twist(inverse(rear) @ lead @ lead_from_rear)
        return sum(gap @ np.linalg.solve(c, gap) for gap, c in zip(gaps, covariances, strict=True))

    assert all(cost(pose @ from_twist(step)) > cost(pose) for step in 5e-6 * np.eye(6))
    assert all(cost(pose @ from_twist(step)) > cost(pose) for step in -5e-6 * np.eye(6))


def test_frames_that_overtake_one_another_do_not_hurry_the_clock():
    clock = Clock()
    for index in range(30):
        steps_s = clock.tick(index / 30, "front"), clock.tick(index / 30 - 0.01, "rear")
    assert_allclose(steps_s, 1 / 30)
    assert clock.now_s == pytest.approx(1, abs=0.02)


def test_unlike_cameras_out_of_step_make_one_map(frames):
    both = mapped(frames_of(WithRear(ROOM, width=120, lag_s=0.015), 50))
    report, alone = both.report(), mapped(frames[::2])
    assert report["cameras"] == {"front": 50, "rear": 50}
    assert (report["tracked"], report["maps"], report["verdict"]["findings"]) == (100, 1, [])
    assert ate_m(both) < 0.008
    assert (both.grid().cells == 0).sum() > 1.3 * (alone.grid().cells == 0).sum()


def test_a_camera_that_faces_a_bare_wall_is_carried(frames):
    wall = simulate("wall", width=160, sensor=Sensor.ideal())
    rear, start = WithRear(ROOM), ROOM.ground_truth.poses[0]
    poses = start @ inverse(wall.ground_truth.poses[0]) @ wall.ground_truth.poses[:45:3]
    both = []
    for index, pose in enumerate(poses):
        front = replace(wall.frame(3 * index), camera_name="front", robot=frames[0].robot)
        seen = ROOM.render(pose @ rear.front_from_rear, front.stamp)
        both += [front, replace(seen, camera_name="rear", robot=frames[1].robot)]

    def travel_m(slam):
        return separation(*slam.trajectory().poses[[0, -1]])[0]

    true_m = separation(poses[0], poses[-1])[0]
    assert travel_m(mapped(both[::2])) < true_m / 2
    assert travel_m(slam := mapped(both)) == pytest.approx(true_m, abs=0.01)
    assert slam.report()["degenerate"] <= 1


def test_a_covered_camera_keeps_its_pose_and_a_stopped_one_is_named(frames):
    def spoilt(frame):
        is_covered = frame.camera_name == "front" and 0.5 < frame.stamp < 2
        return replace(frame, depth=0 * frame.depth) if is_covered else frame

    left = [spoilt(each) for each in frames if each.camera_name == "front" or each.stamp < 2.5]
    slam = Slam()
    assert TrackingState.LOST not in {slam.process(each).state for each in left}
    assert ate_m(slam) < 0.01
    assert "'rear' stopped at the stamp 2.40" in causes(slam.report())["silent"]
    assert "14 frames the camera 'front'" in causes(slam.report())["covered"]
    slam.backend.statistics.roll_call.expected = ["front", "rear", "left"]
    assert "'left' gave no frame" in causes(slam.report())["silent"]


def test_after_both_were_blind_they_go_on_in_one_map(frames):
    def spoilt(frame):
        is_covered = 1 < frame.stamp < (2.5 if frame.camera_name == "rear" else 3)
        return replace(frame, depth=0 * frame.depth) if is_covered else frame

    slam = mapped(map(spoilt, frames))
    atlas = slam.backend.atlas
    late = [m for m, k in zip(atlas.graph.maps, atlas.keyframes, strict=True) if k.stamp > 2]
    assert len(set(late)) == 1
    assert ate_m(slam) < 0.015


def test_the_rear_camera_recognises_what_the_front_one_saw(frames, tmp_path):
    rig = WithRear(ROOM)
    (first := mapped(frames[:40:2])).save(tmp_path / "front.efmap")
    world_from_map = ROOM.ground_truth.poses[0] @ inverse(first.trajectory().poses[0])
    slam = Slam(load=tmp_path / "front.efmap", localize=True)
    for index in range(190, 226, 3):
        found, _ = map(slam.process, rig.frames(index))
    assert separation(world_from_map @ found.pose, ROOM.ground_truth.poses[index])[0] < 0.03


def test_a_crooked_mount_is_found_and_refined(tmp_path):
    rig = WithRear(ROOM, mount_error=[0.03, 0, 0, 0, 0.05, 0])
    (slam := mapped(frames_of(rig, 100))).save(tmp_path / "crooked.efmap")
    assert "'rear'" in causes(slam.report())["mount"]
    report = refine_map(tmp_path / "crooked.efmap", tmp_path / "out")
    mount, found = report["refinement"]["mounts"]["rear"], np.eye(4)
    found[:3] = np.c_[
        Rotation.from_quat(mount["rotation_xyzw"]).as_matrix(), mount["translation_m"]
    ]
    assert np.less(separation(found, rig.front_from_rear), (0.012, 0.4)).all()
    assert mount["is_reliable"] and "mount" not in causes(report)


def test_each_camera_of_a_simulated_bag_has_its_own_truth(frames, tmp_path):
    write_bag(tmp_path / "two.mcap", frames[:6], ROOM.ground_truth)
    front, rear = (
        open_recording(tmp_path / "two.mcap", cameras=[name]).ground_truth.poses[0]
        for name in ("front", "rear")
    )
    assert_allclose(front, ROOM.ground_truth.poses[0], atol=1e-6)
    assert_allclose(rear, front @ WithRear(ROOM).front_from_rear, atol=1e-6)


def test_a_second_camera_needs_its_mount(frames):
    with pytest.raises(InputError, match="'rear' cannot be placed beside 'front'"):
        mapped([frames[0], replace(frames[1], robot=None)])


def test_one_door_frame_does_not_condemn_a_cameras_colour():
    rig = WithRear(simulate("office", width=160))
    assert "colour_fit" not in causes(mapped(frames_of(rig, 30)[1::2]).report())
