"""The verdict on runs whose fault is known, with no ground truth in sight."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from elasticfusion_ros import Camera, Frame, Slam, open_recording
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.io.report.checks.inspection import inspect
from elasticfusion_ros.results import Results
from elasticfusion_ros.simulation import Sensor, Simulation, simulate
from elasticfusion_ros.simulation.person import pacer


def sampled(simulation, indices):
    return list(map(simulation.frame, indices)), simulation.ground_truth.poses[indices]


@pytest.fixture(scope="module")
def room():
    """Half a turn round a room."""
    return sampled(simulate("room", width=160), range(0, 200, 5))


@pytest.fixture(scope="module")
def hall():
    """Three metres along a corridor, and round its corner."""
    return sampled(simulate("corridor", width=160, sensor=Sensor()), range(60, 240, 6))


def run(frames, poses=None):
    slam = Slam()
    for index, frame in enumerate(frames):
        slam.process(frame, None if poses is None else poses[index])
    return slam


def verdict(frames, poses=None):
    return run(frames, poses).report()["verdict"]


def causes(found):
    return [each["cause"] for each in found["findings"]]


def slipped(poses, twist, at):
    """From frame `at` on, as if the camera had moved by `twist` there."""
    slip = poses[at] @ from_twist(np.array(twist, float)) @ inverse(poses[at])
    return np.concatenate([poses[:at], slip @ poses[at:]])


def with_depth(frames, change):
    return [replace(f, depth=change(f.depth * f.metres_per_unit), depth_scale=None) for f in frames]


def test_a_right_map_is_good_tracked_or_given(room):
    for found in verdict(room[0]), verdict(*room):
        assert (found["grade"], found["findings"]) == ("good", [])
        assert found["checks"]["pairs"] > 15


def test_noise_and_people_do_not_spoil_the_grade():
    quiet = simulate("room", width=160)
    people = pacer(np.array([-1.0, 0.6]), np.array([1.2, 0.6]), 1.0, (60, 140, 70))
    scene, poses = replace(quiet.scene, movers=people), quiet.ground_truth.poses
    noisy = Simulation(scene, poses, width=160, sensor=Sensor.stereo(focal_px=525))
    frames, poses = sampled(noisy, range(0, 150, 5))
    in_front = [f.depth * 1.0 < 0.7 * quiet.frame(5 * i).depth for i, f in enumerate(frames)]
    assert (
        max(np.mean(near & (f.depth > 0)) for near, f in zip(in_front, frames, strict=True)) > 0.2
    )
    found = verdict(frames, poses)
    assert (found["grade"], found["findings"]) == ("good", [])


@pytest.mark.parametrize("has_colour", [True, False])
def test_a_doubled_room_is_not_good_and_the_place_is_named(room, has_colour):
    frames = [each if has_colour else replace(each, colour=None) for each in room[0]]
    slam = run(frames, slipped(room[1], (0, 0, 0, 0, np.pi / 2, 0), at=20))
    assert slam.report()["verdict"]["grade"] != "good"
    (finding,) = inspect(replace(Results(slam.backend).evidence(), are_poses_given=False)).findings
    assert finding.cause == "inconsistent" and frames[20].stamp in finding.stamps


def test_two_copies_of_a_room_are_found_where_no_step_shows_the_slip(room):
    frames = [replace(each, stamp=index / 6) for index, each in enumerate(room[0][:8] * 2)]
    poses = slipped(np.concatenate([room[1][:8]] * 2), (0, 0, 0, 0, np.pi, 0), at=8)
    evidence = Results(run(frames, poses).backend).evidence()
    apart = replace(evidence, parents=evidence.parents * 0 - 1, segments=np.arange(16))
    assert inspect(apart).is_broken


def test_a_slide_along_a_corridor_shows_in_its_texture(hall):
    along = inverse(hall[1][8])[:3, 0] * 0.18
    found = verdict(hall[0], slipped(hall[1], (*along, 0, 0, 0), at=8))
    assert found["checks"]["max_misfit_m"] == pytest.approx(0.18, abs=0.04)
    assert found["grade"] == "doubtful" and "slip or drift" in found["findings"][0]["message"]


def test_frames_that_are_missing_without_a_gap_in_the_stamps_are_no_jump(room):
    kept = [*range(12), *range(17, 30)]
    frames = [replace(room[0][each], stamp=index / 10) for index, each in enumerate(kept)]
    assert verdict(frames, room[1][kept])["findings"] == []


def scaled(poses, factor):
    return poses * np.where(np.arange(4) == 3, [[factor], [factor], [factor], [1]], 1)


def scalar_first(poses):
    changed, quaternions = poses.copy(), Rotation.from_matrix(poses[:, :3, :3]).as_quat()
    changed[:, :3, :3] = Rotation.from_quat(np.roll(quaternions, 1, axis=1)).as_matrix()
    return changed


OPENGL, MIRROR = np.diag([1.0, -1, -1, 1]), np.diag([1.0, -1, 1, 1])
OPTICAL_FROM_BODY = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])
MISTAKES = {
    "OpenGL": lambda poses: poses @ OPENGL,
    "left-handed": lambda poses: MIRROR @ poses @ MIRROR,
    "x forward and z up": lambda poses: poses @ OPTICAL_FROM_BODY,
    "are world-to-camera": np.linalg.inv,
    "qw qx qy qz": scalar_first,
    "centimetres": lambda poses: scaled(poses, 100),
    "by about 0.5": lambda poses: scaled(poses, 1.9),
    "(invert each), and are in OpenGL": lambda poses: np.linalg.inv(poses @ OPENGL),
    "No usual convention": lambda poses: poses @ from_twist(np.array([0.3, 0, 0, 0.5, 0.6, 0])),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_the_convention_of_given_poses_is_named(room, words):
    found = verdict(room[0][:24], MISTAKES[words](room[1][:24]))
    assert found["grade"] != "good"
    (message,) = (each["message"] for each in found["findings"] if each["cause"] == "poses")
    assert words in message and message.count(", and are") == words.count(", and are")


def test_ray_lengths_and_disparities_are_told_from_depth(room):
    frames, camera = room[0][:20], room[0][0].camera
    v, u = np.mgrid[: camera.height, : camera.width]
    lengths = np.hypot(1, np.hypot((u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy))
    changes = {"each ray": lambda z: z * lengths, "disparity": lambda z: 4 / np.where(z, z, np.inf)}
    for words, change in changes.items():
        found = verdict(with_depth(frames, change))
        assert found["grade"] != "good"
        assert any(f["cause"] == "depth_shape" and words in f["message"] for f in found["findings"])


def test_another_cameras_intrinsics_are_doubted(room):
    camera = room[0][0].camera
    longer = replace(camera, fx=1.15 * camera.fx, fy=1.15 * camera.fy)
    found = verdict([replace(each, camera=longer) for each in room[0]])
    assert found["grade"] != "good" and causes(found)[0] == "intrinsics"
    assert any(
        f"about {share}% shorter" in found["findings"][0]["message"] for share in range(10, 16)
    )


@pytest.mark.parametrize("size", [(5, 4), (200, 3), (64, 48)])
def test_odd_images_are_judged_without_a_fault(size):
    camera = Camera(width=size[0], height=size[1], fx=60, fy=60, cx=size[0] / 2, cy=size[1] / 2)
    random = np.random.default_rng(0)
    depths = random.uniform(0.5, 3, (12, *size[::-1])) * random.integers(2, size=(12, 1, size[0]))
    frames = [Frame(stamp=i, camera=camera, depth=depth) for i, depth in enumerate(depths)]
    with np.errstate(all="raise", under="ignore"):
        found = verdict(frames, [from_twist(random.normal(0, 0.4, 6)) for _ in frames])
    assert np.isfinite(list(found["checks"].values())).all()


def test_a_real_recording_that_maps_well_has_no_finding(data_folder):
    found = verdict(open_recording(data_folder / "rgbd_dataset_freiburg1_rpy", max_frames=90))
    assert (found["grade"], found["findings"]) == ("good", [])
