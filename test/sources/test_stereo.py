"""Stereo pairs against truth: a real pair, and simulated ones in bags and folders."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from rosbags import rosbag2
from skimage.data import stereo_motorcycle

from elasticfusion_ros import Camera, Config, StereoPair, open_recording
from elasticfusion_ros.cli.checks import check_depth_scale
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.decoding.stereo import beside
from elasticfusion_ros.io.sources.bags import messages
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.poses import BODY_FROM_OPTICAL, to_quaternion
from elasticfusion_ros.io.sources.recording import reopen
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.simulation import Scene, Sensor, Simulation, box, camera_pose
from elasticfusion_ros.simulation.paints import BARE, COLLAGE, plaster
from elasticfusion_ros.tracking.intake import Intake

WALL = Scene([box((-4, 4), (2, 3), (-1, 4), BARE, front=COLLAGE)])
POSE = camera_pose(0, 0.4, 1.4, yaw_deg=70, pitch_deg=-10)  # so that the wall is slanted
CAMERA = Camera(width=320, height=240, fx=262.5, fy=262.5, cx=159.5, cy=119.5)
PINHOLES = Lens(CAMERA), Lens(CAMERA)
RAW = (
    Lens(replace(CAMERA, cx=163), (-0.2, 0.05, 0.001, 0)),
    Lens(replace(CAMERA, fx=268, fy=266, cy=115), (-0.25, 0.07, 0, -0.001)),
)
ASKEW = from_twist(np.array([0.11, 0.006, -0.005, 0.01, -0.02, 0.015]))


def seen(lens, pose):
    """The wall through any lens, from a wider and finer picture of it."""
    simulation = Simulation(WALL, [pose], width=640, sensor=Sensor.ideal(focal_px=380))
    wide = simulation.camera
    pixels = (lens.rays() * wide.fx + (wide.cx, wide.cy)).astype(np.float32)
    return cv2.remap(simulation.frame(0).colour, pixels, None, cv2.INTER_LINEAR)


def assert_shows_the_wall(frame, share=0.6):
    rays = np.dstack([Lens(frame.camera).rays(), np.ones(frame.depth.shape)])
    true_m = (2 - POSE[1, 3]) / (rays @ POSE[1, :3])
    errors = (frame.depth / true_m - 1)[frame.depth > 0]
    assert errors.size > share * true_m.size
    assert abs(np.median(errors)) < 0.002 and np.percentile(np.abs(errors), 90) < 0.012


def test_the_motorcycle_has_its_true_depth():
    """Scharstein et al., High-Resolution Stereo Datasets with Subpixel-Accurate Ground Truth."""
    left, right, true_px = stereo_motorcycle()
    camera = Camera(width=741, height=500, fx=995, fy=995, cx=311.2, cy=254.9)
    pair = StereoPair(stamp=0, camera=camera, baseline_m=0.193, left=left, right=right)
    for exposed in (pair, replace(pair, right=cv2.convertScaleAbs(right, alpha=0.7))):
        depth_m = exposed.matched().depth
        both = (depth_m > 0) & np.isfinite(true_px)
        errors_px = np.abs(995 * 0.193 / depth_m[both] - true_px[both])
        assert both.sum() > 0.65 * np.isfinite(true_px).sum()
        assert np.median(errors_px) < 0.35 and np.mean(errors_px > 2) < 0.1


def test_a_bare_wall_gets_no_depth():
    scene = Scene([box((-4, 4), (2, 3), (-1, 4), BARE)])
    assert np.mean(Simulation(scene, [POSE], width=320).pair(0).matched().depth > 0) < 0.01


def test_a_plastered_wall_gets_its_depth_from_smaller_images():
    scene = Scene([box((-4, 4), (2, 3), (-1, 4), plaster((200, 200, 200)))])
    pose = camera_pose(0, 0.5, 1.4, yaw_deg=90)
    depth_m = Simulation(scene, [pose], width=320).pair(0).matched().depth
    assert np.mean(np.abs(depth_m - 1.5) < 0.1) > 0.5


def test_the_tracker_expects_the_noise_of_the_baseline():
    def noise(baseline_m):
        intake = Intake(Config().input, Workers(1))
        frame = Simulation(WALL, [POSE], width=320).pair(0, baseline_m).matched()
        assert_shows_the_wall(frame)
        return intake.view(frame, None, np.zeros(6)).noise.per_m

    assert noise(0.1) == pytest.approx(2 * noise(0.2))


@pytest.mark.parametrize(
    ("change", "remedy"),
    [({"baseline_m": -1}, "above zero"), ({"right": np.zeros((240, 320))}, "uint8 array")],
)
def test_a_bad_pair_is_refused(change, remedy):
    with pytest.raises(InputError, match=remedy):
        replace(Simulation(WALL, [POSE], width=320).pair(0), **change)


def head(name="image_rect", lenses=PINHOLES, left_from_right=None, by_tf=False, prefix="/head"):
    """Its messages as (topic, message), for three instants."""
    left_from_right = beside(0.1) if left_from_right is None else left_from_right
    across = left_from_right[:3, 3] / (baseline_m := np.linalg.norm(left_from_right[:3, 3]))
    down = np.cross((0, 0, 1), across) / np.hypot(*across[:2])
    rectified = np.array([across, down, np.cross(across, down)])
    found = [("/tf_static", messages.tf(0, [("left", "right", left_from_right)]))] * by_tf
    for side, lens, pose in zip(
        ("left", "right"), lenses, (np.eye(4), left_from_right), strict=True
    ):
        stated = lens.camera.size, lens.camera.matrix, "plumb_bob", np.array(lens.distortion)
        info = messages.camera_info(1, side, *stated, baseline_m * (side == "right" and not by_tf))
        info.r = (rectified @ pose[:3, :3]).ravel()
        found.append((f"{prefix}/{side}/camera_info", info))
        grey = cv2.cvtColor(seen(lens, POSE @ pose), cv2.COLOR_RGB2GRAY)
        for time_s in (1, 1.05, 1.1):
            found.append((f"{prefix}/{side}/{name}", messages.image(time_s, side, grey, "mono8")))
    return found


def bag_of(folder, published):
    store, connections = typestore(), {}
    with rosbag2.Writer(folder / "bag", version=8) as writer:
        for number, (topic, message) in enumerate(published):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], number, store.serialize_cdr(message, kind))
    return folder / "bag"


@pytest.mark.parametrize("by_tf", [False, True])
@pytest.mark.parametrize("kind", [(), ("image_raw", RAW, ASKEW)], ids=["rectified", "raw"])
def test_a_bag_with_a_pair_needs_no_option(tmp_path, kind, by_tf):
    frames = list(open_recording(bag_of(tmp_path, head(*kind, by_tf=by_tf))))
    assert [frame.stamp for frame in frames] == pytest.approx([1, 1.05, 1.1])
    assert frames[0].baseline_m == pytest.approx(0.11 if kind else 0.1, abs=0.001)
    assert_shows_the_wall(frames[0])


def test_a_left_image_is_not_matched_with_that_of_another_instant(tmp_path):
    recording = open_recording(bag_of(tmp_path, head()[:-1]))
    assert len(list(recording)) == 2 and recording.skipped == 1


def test_depth_comes_before_a_pair_unless_it_is_left_out(tmp_path):
    depth = messages.image(1, "left", np.full((240, 320), 1234, np.uint16), "16UC1")
    bag = bag_of(tmp_path, [*head(), ("/head/depth/image", depth)])
    assert (next(iter(open_recording(bag, rgb_topic="none"))).depth == 1234).all()
    assert_shows_the_wall(next(iter(open_recording(bag, depth_topic="none"))))
    for process in describe("replay", {"bag": str(bag), "stereo": "true"}):
        assert {"stereo:=true", "right/camera_info:=/head/right/camera_info"} <= {
            *process.arguments
        }


def test_a_stereo_head_that_looks_ahead_leads_a_colourless_camera_at_another_rate(tmp_path):
    turned = from_twist(np.array([0, 0, 0, 0, 0, np.pi]))
    mounts = [
        ("base_link", "left", BODY_FROM_OPTICAL),
        ("base_link", "z", turned @ BODY_FROM_OPTICAL),
    ]
    published = [*head(), ("/tf_static", messages.tf(0, mounts))]
    lens = (32, 24), np.array([[30.0, 0, 16], [0, 30, 12], [0, 0, 1]]), "plumb_bob", np.zeros(5)
    published.append(("/aft/depth/camera_info", messages.camera_info(1, "z", *lens)))
    for step in range(40):
        time_s, metres = 0.98 + step / 50, np.full((24, 32), 2, np.float32)
        wheels = [("odom", "base_link", from_twist(np.array([time_s, 0, 0, 0, 0, 0])))]
        published.append(("/tf", messages.tf(time_s, wheels)))
        published.append(("/aft/depth/image", messages.image(time_s, "z", metres, "32FC1")))
    frames = list(open_recording(bag_of(tmp_path, published), cameras="all", max_frames=2))
    lead, aft = frames[:2]
    assert (lead.camera_name, aft.camera_name) == ("head", "aft")
    assert lead.baseline_m == pytest.approx(0.1) and aft.baseline_m is aft.colour is None
    assert aft.depth.max() * aft.metres_per_unit == 2
    assert np.diff([frame.time_s for frame in frames]).min() >= 0
    for frame in frames:
        base = frame.robot.base_from_camera
        assert base == pytest.approx(mounts[frame.camera_name == "aft"][2])
        assert (frame.robot.wheels_from_camera @ inverse(base))[0, 3] == pytest.approx(frame.time_s)


def test_of_two_heads_one_is_chosen(tmp_path):
    bag = bag_of(tmp_path, head() + head(prefix="/rear", left_from_right=beside(0.2)))
    with pytest.raises(InputError, match=r"several stereo topics.*/rear/left/image_rect"):
        open_recording(bag)
    assert open_recording(bag, rgb_topic="/rear/left/image_rect").baseline_m == pytest.approx(0.2)
    with pytest.raises(InputError, match="several stereo topics"):
        describe("replay", {"bag": str(bag)})


@pytest.mark.parametrize(("factor", "remedy"), [(0, "no baseline"), (-1, "swap the two topics")])
def test_a_baseline_that_cannot_be_is_refused(tmp_path, factor, remedy):
    published = head()
    dict(published)["/head/right/camera_info"].p[3] *= factor
    with pytest.raises(InputError, match=remedy):
        open_recording(bag_of(tmp_path, published))


def test_a_recipe_keeps_the_width_at_which_pairs_were_matched(tmp_path):
    recording = open_recording(bag_of(tmp_path, head()), working_width_px=160)
    depth = next(iter(reopen(recording.recipe))).depth
    assert depth.any() and np.array_equal(depth[::2, ::2], depth[1::2, 1::2])


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content) if isinstance(content, str) else cv2.imwrite(str(path), content)


@pytest.mark.parametrize("left_from_right", [ASKEW, inverse(ASKEW)], ids=["usual", "swapped"])
def test_euroc(tmp_path, left_from_right):
    root, start_ns = tmp_path / "MH_01" / "mav0", 1_403_636_579_763_555_584
    body_from_left = from_twist(np.array([-0.02, -0.06, 0.01, 0.1, 0, 1.5]))
    for name, lens, pose in zip(("cam0", "cam1"), RAW, (np.eye(4), left_from_right), strict=True):
        c, matrix = lens.camera, (body_from_left @ pose).ravel().tolist()
        save(
            root / name / "sensor.yaml",
            f"%YAML:1.0\nT_BS:\n  cols: 4\n  rows: 4\n  data: {matrix}\nresolution: [320, 240]\n"
            f"camera_model: pinhole\nintrinsics: {[c.fx, c.fy, c.cx, c.cy]} #fu, fv, cu, cv\n"
            "distortion_model: radial-tangential\n"
            f"distortion_coefficients: {list(lens.distortion)}\n",
        )
        for stamp_ns in (start_ns, start_ns + 50_000_000):
            save(root / name / "data" / f"{stamp_ns}.png", seen(lens, POSE @ pose)[..., 1])
    body = POSE @ inverse(body_from_left)
    truth = [*body[:3, 3], *np.roll(to_quaternion(body), 1), 0, 0, 0]
    imu = [*body_from_left[:3, :3] @ (0, 0.4, 0), *9.81 * body[2, :3]]
    for name, values in (("state_groundtruth_estimate0", truth), ("imu0", imu)):
        lines = (",".join(map(str, [start_ns + 5_000_000 * n, *values])) for n in range(20))
        save(root / name / "data.csv", "#timestamp [ns], and more\n" + "\n".join(lines))

    recording = open_recording(tmp_path)
    first, second = recording
    assert_shows_the_wall(first)
    assert first.stamp == pytest.approx(start_ns / 1e9, abs=1e-6)
    assert recording.ground_truth.stamps[0] == first.stamp
    assert recording.ground_truth.poses[0] == pytest.approx(POSE)
    assert first.robot.up / 9.81 == pytest.approx(POSE[2, :3])
    turn = first.robot.gyro_from_camera.T @ second.robot.gyro_from_camera
    assert cv2.Rodrigues(turn)[0].ravel() == pytest.approx([0, 0.02, 0], abs=1e-5)
    save(root / "cam1" / "sensor.yaml", "T_BS: [1, 2]")
    with pytest.raises(InputError, match=r"cam1.sensor.yaml states no pose"):
        open_recording(root)


@pytest.mark.parametrize("is_raw", [False, True])
def test_kitti(tmp_path, is_raw):
    folder, places_m = tmp_path / "sequences" / "07", (0, 0.3, -0.06, 0.06)
    matrices = [" ".join(map(str, (CAMERA.matrix @ beside(-x)[:3]).flat)) for x in places_m]
    text = "".join(f"P{'_rect_0' * is_raw}{n}: {each}\n" for n, each in enumerate(matrices))
    save(folder.parent / "calib_cam_to_cam.txt" if is_raw else folder / "calib.txt", text)
    for camera, x_m in ((2, 0), (3, 0.12)):
        home = folder / (f"image_0{camera}/data" if is_raw else f"image_{camera}")
        for number in (0, 2):
            save(home / f"{number:06}.png", seen(PINHOLES[0], POSE @ beside(x_m)))
    if is_raw:
        dates = (f"2011-09-26 13:02:25.{n}00000000\n" for n in range(3))
        save(folder / "image_02" / "timestamps.txt", "".join(dates))
    else:
        save(folder / "times.txt", "0.000000e+00\n1.000000e-01\n2.000000e-01\n")
    line = " ".join(map(str, (POSE @ beside(0.06))[:3].flat))
    save(tmp_path / "poses" / "07.txt", f"{line}\n" * 3)

    recording = open_recording(folder)
    first, second = recording
    assert_shows_the_wall(first)
    assert second.time_s - first.time_s == pytest.approx(0.2, abs=1e-5)
    assert recording.ground_truth.poses[1] == pytest.approx(POSE)
    with pytest.raises(InputError, match=r"baseline of 0.12 m.*input.max_depth_m=4"):
        check_depth_scale(recording, Config(input={"max_depth_m": 0.3}))


def test_a_simulated_head_is_mapped_by_the_command(tmp_path):
    bag, out = tmp_path / "pairs", tmp_path / "out"
    for arguments in (
        ("simulate", "room", "--stereo", "-o", bag, "--width", 320, "--max-frames", 30),
        ("run", bag, "-o", out),
    ):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments)])
        assert stop.value.code == 0
    report = json.loads((out / "report.json").read_text())
    assert report["tracked"] == 30 and report["input"]["baseline_m"] == pytest.approx(0.09)
    assert report["evaluation"]["ate_rmse_m"] < 0.01
