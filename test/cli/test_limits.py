"""Outsized input gets the right result or a refusal, under a cap on memory and on CPU time."""

import json
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import cv2
import numpy as np
import psutil
import pytest

from elasticfusion_ros import Camera, Config, ElasticFusionError, Frame, Slam, open_recording
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.settings import load_config

MODELS = ["surfels", "tsdf", "submaps", "directional"]
ALIASES = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(9)
)
MERGES = "a0: &a0 {b: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(30)
)
CHAIN = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [[[[*a{n}]]]]\n" for n in range(60))
TEXTS = {
    "aliases": ALIASES + "input: {max_depth_m: *a9}\ndistortion_model: *a9\n",
    "merges": MERGES,
    "chain": CHAIN,
    "itself": "input: &a {max_depth_m: *a}\n",
    "keys": "".join(f"k{n}: 1\n" for n in range(60_000)),
    "short keys": "".join(f"k{n:x}: 1\n" for n in range(25_000)),
    "brackets": "input: " + "[" * 2000 + "]" * 2000,
    "indents": "".join(" " * n + "a:\n" for n in range(600)),
    "blank lines": "\n" * 250_000 + ": [",
}


@contextmanager
def capped(cpu_s=2.0, more_bytes=2e9):
    def give_up(*_):
        pytest.fail(f"It took over {cpu_s} s of CPU time")

    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGPROF, give_up)
    cap = int(psutil.Process().memory_info().vms + more_bytes)
    resource.setrlimit(resource.RLIMIT_AS, (cap, limits[1]))
    signal.setitimer(signal.ITIMER_PROF, cpu_s)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("name", TEXTS)
def test_yaml_that_would_never_end(simulated_folder, tmp_path, name):
    path = tmp_path / "a.yaml"
    for start, read in [
        ("", load_config),
        ("fx: 1\n", lambda file: open_recording(simulated_folder, calibration=file)),
        ("ros__parameters:\n", lambda file: describe("slam", {"params_file": str(file)})),
    ]:
        path.write_text(start + TEXTS[name])
        with capped(), pytest.raises(ElasticFusionError, match=r"a\.yaml") as refusal:
            read(path)
        assert len(str(refusal.value)) < 500


@pytest.mark.parametrize(
    "value", ["[" * 2000, "{" + ALIASES.replace("\n", ",") + "}", "1" + ":1" * 50_000], ids=len
)
def test_so_with_set(elasticfusion, value):
    with capped():
        ran = elasticfusion("config", "--set", f"input.max_depth_m={value}")
    assert ran.status == 2 and "cannot be" in ran.err and len(ran.err) < 500


def test_so_from_python():
    value = [1] * 9
    for _ in range(12):
        value = [value] * 9
    for groups in ({"input": {"max_depth_m": value}}, {"x" * 100_000: 1}):
        with capped(), pytest.raises(ElasticFusionError) as refusal:
            Config(**groups)
        assert len(str(refusal.value)) < 500


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "a").write_text("input: {max_depth_m: &far 3}\ngrid: {<<: {range_m: *far}}")
    assert load_config(tmp_path / "a") == Config(input={"max_depth_m": 3}, grid={"range_m": 3})


def test_frames_that_the_memory_cannot_take(elasticfusion, tmp_path, out):
    depth = np.full((8192, 8192), 5000, np.uint16)
    cv2.imwrite(str(tmp_path / "a.png"), depth)
    (tmp_path / "depth.txt").write_text("1.0 a.png\n1.1 a.png\n")
    options = "--intrinsics", 7000, 7000, 4096, 4096, "--preset", "fine"
    with capped():
        ran = elasticfusion("run", tmp_path, "-o", out, *options)
    assert ran.status == 2 and "input.working_width_px" in ran.err

    camera = Camera(width=8192, height=8192, fx=7000, fy=7000, cx=4096, cy=4096)
    frame = Frame(stamp=0, camera=camera, depth=depth)
    fine, usual = Slam(load_config(preset="fine")), Slam()
    with capped():
        with pytest.raises(ElasticFusionError, match="GB of memory"):
            fine.process(frame)
        assert usual.process(frame).pose is not None


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("size", "depth_m"), [((5, 4), 1), ((1, 1), 1), ((64, 48), 1e-9)])
def test_next_to_nothing(tmp_path, model, size, depth_m):
    width, height = size
    camera = Camera(width=width, height=height, fx=width, fy=width, cx=width / 2, cy=height / 2)
    depth = depth_m * np.linspace(1, 1.2, width * height, dtype=np.float32).reshape(height, width)
    near = {"min_depth_m": depth_m / 10, "max_depth_m": depth_m * 10}
    for pose in (None, np.eye(4)):
        slam = Slam(Config(mapping={"model": model}, input=near))
        with capped():
            for index in range(4):
                slam.process(Frame(stamp=index / 3, camera=camera, depth=depth), pose)
        assert (np.abs(slam.cloud().positions) < 2 * depth_m).all()
        slam.save(path := tmp_path / f"{pose is None}.efmap")
        assert Slam(load=path).report()["keyframes"] == slam.report()["keyframes"]


def test_the_mesh_of_a_distant_scene_is_coarse_and_whole(simulated_folder):
    slam = Slam(Config(input={"max_depth_m": 100}))
    slam.mesh()  # loads its kernels
    for frame in open_recording(simulated_folder, max_frames=3):
        slam.process(replace(frame, depth_scale=frame.depth_scale / 25))
    with capped():
        mesh = slam.mesh()
    first, second, third = mesh.vertices[mesh.triangles].swapaxes(0, 1)
    area_m2 = np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2
    assert area_m2 > 1000


@pytest.mark.parametrize("text", ["\n" * 3_000_000, "1 " * 1_000_000, "a b\n" * 1_000_000], ids=len)
def test_text_that_is_no_table(tmp_path, text):
    (tmp_path / "poses").write_text(text)
    with capped(), pytest.raises(ElasticFusionError, match="poses"):
        read_trajectory(tmp_path / "poses")


def test_only_the_start_of_a_long_list_is_read(recording):
    """Colour begins long before depth, and comes twice as often."""
    first = next(iter(open_recording(recording)))
    names = {each: min((recording / each).iterdir()).name for each in ("depth", "rgb")}
    for stream, start_s, hz in (("depth", 1500, 25), ("rgb", 1400, 50)):
        lines = (f"{start_s + n / hz:.2f} {stream}/{names[stream]}\n" for n in range(1_000_000))
        (recording / f"{stream}.txt").write_text("".join(lines))
    with capped(more_bytes=1e9):
        frames = list(open_recording(recording, start=2000, every=100, max_frames=5))
    assert [frame.stamp for frame in frames] == [1580, 1584, 1588, 1592, 1596]
    assert all(frame.colour_stamp == frame.stamp for frame in frames)
    assert np.array_equal(frames[-1].depth, first.depth)


def test_a_long_file_of_poses(tmp_path):
    lines = (f"{n}.5 {n % 7} 0 0 0 0 0.6 0.8\n" for n in range(500_000))
    (tmp_path / "poses").write_text("".join(lines))
    with capped(more_bytes=1e9):
        poses = read_trajectory(tmp_path / "poses")
    assert len(poses) == 500_000 and poses.stamps[-1] == 499_999.5
    np.testing.assert_allclose(poses.poses[-1, 0], [0.28, -0.96, 0, 499_999 % 7], atol=1e-12)


def test_control_characters_reach_no_terminal(elasticfusion, recording, tmp_path):
    name = "a\x1b[2J\x9b\r"
    folder = recording.rename(tmp_path / name)
    min((folder / "rgb").iterdir()).unlink()
    for arguments in [
        ("run", folder, "-o", tmp_path / f"out{name}", "--max-frames", 3),
        ("run", folder / "absent", "-o", tmp_path),
        ("config", "--set", f"{name}.b=1"),
        ("config", name),
        (f"--{name}",),
    ]:
        ran = elasticfusion(*arguments)
        assert "\\x1b[2J" in ran.out + ran.err
        assert not {"\x1b", "\x9b", "\r"} & set(ran.out + ran.err)
    assert json.loads((tmp_path / f"out{name}" / "report.json").read_text())["skipped"] == 1

    with pytest.raises(ElasticFusionError, match=r"a\\x1b"):
        open_recording(folder / "absent")


def test_nor_from_a_program_that_sets_up_no_logging(tmp_path):
    (path := tmp_path / "a\x1b[2J").write_text("input: {working_width_px: 100}")
    code = f"import elasticfusion_ros.settings as s; s.load_config({str(path)!r}, preset='fine')"
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert ran.stderr.count("a\\x1b[2J overrides") == 1
