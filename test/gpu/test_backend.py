"""The choice of a back end, and what happens when one fails."""

import json
import logging
import os
import subprocess
import sys
from dataclasses import replace

import pytest
from numpy.testing import assert_array_equal

from elasticfusion_ros import Config
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu import devices as backend
from elasticfusion_ros.gpu import self_check


@pytest.fixture(autouse=True)
def small_self_check(monkeypatch):
    monkeypatch.setattr(self_check, "_MAX_WIDTH_PX", 80)


@pytest.fixture
def drivers(monkeypatch, tmp_path):
    """Says which drivers' files the machine seems to have."""

    def have(*, nvidia=False, other=False):
        for name, present in (("NVIDIA_FILES", nvidia), ("OTHER_GPU_FILES", other)):
            monkeypatch.setattr(backend, name, (str(tmp_path),) if present else ())

    return have


@pytest.fixture
def software_names(new_opengl, monkeypatch):
    """Sets which renderers count as software: with none, llvmpipe passes for a GPU."""
    return lambda *names: monkeypatch.setattr(
        "elasticfusion_ros.gpu.opengl.context._SOFTWARE", names
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    with pytest.raises(SystemExit):
        main(["simulate", "room", "-o", str(folder), "--width", "96", "--max-frames", "8"])
    return folder


@pytest.fixture(scope="module")
def on_cpu(new_slam, frames):
    slam = new_slam("cpu")
    return slam, [slam.process(frame).pose for frame in frames]


def choose(name):
    config = Config(compute={"backend": name})
    chosen = backend.Devices(config, Workers(1))
    assert chosen.lineariser
    chosen.splatter_for("surfels")
    report = chosen.report()
    assert all(job["reason"] in chosen.describe() for job in report["backend_jobs"].values())
    return report["backend"], *report["backend_jobs"].values()


def run(folder, out, name):
    with pytest.raises(SystemExit) as stop:
        main(["run", str(folder), "-o", str(out), "--backend", name])
    return stop.value.code


def assert_follows(slam, frames, on_cpu):
    for frame, expected in zip(frames, on_cpu[1], strict=True):
        assert separation(slam.process(frame).pose, expected)[0] < 0.002
    assert slam.surfel_count == pytest.approx(on_cpu[0].surfel_count, rel=0.02)


def test_with_no_gpu_auto_loads_no_library_and_is_the_cpu(
    drivers, monkeypatch, new_slam, frames, on_cpu, caplog
):
    drivers()
    for name in ("_CUDA", "_OPENGL"):
        never = replace(getattr(backend, name), start=lambda _: pytest.fail("it was started"))
        monkeypatch.setattr(backend, name, never)
    with caplog.at_level(logging.INFO, "elasticfusion_ros"):
        slam = new_slam("auto")
    assert caplog.messages == ["Back end cpu: no GPU was found"]
    assert_array_equal([slam.process(frame).pose for frame in frames], on_cpu[1])
    assert_array_equal(slam.cloud().positions, on_cpu[0].cloud().positions)


def test_importing_the_core_imports_no_gpu_library():
    code = "import sys, elasticfusion_ros.slam; sys.exit(bool({'cupy', 'OpenGL'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_auto_refuses_a_software_rasteriser(drivers, software_names, opengl, capfd):
    if "llvmpipe" not in opengl.device:
        software_names("")
    drivers(other=True)
    name, tracking, prediction = choose("auto")
    assert name == "cpu" and tracking["reason"] == "no NVIDIA GPU was found"
    assert "is a software rasteriser" in prediction["reason"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("gpu_ms", "expected"), [(5, "cuda"), (9, "cpu"), (30, "cpu")])
def test_auto_takes_a_gpu_only_if_it_is_clearly_faster(
    drivers, software_names, cupy, monkeypatch, gpu_ms, expected
):
    drivers(nvidia=True)
    software_names()
    monkeypatch.setattr(self_check, "_race", lambda *_: self_check.Times(gpu_ms, 10))
    name, tracking, prediction = choose("auto")
    assert name == tracking["backend"] == expected
    assert prediction["backend"] == ("opengl" if expected == "cuda" else "cpu")
    assert tracking["reason"] == f"emulated device took {gpu_ms}.0 ms and the CPU 10.0 ms"


def test_the_race_times_each_side_by_its_best_round(monkeypatch):
    clock, rounds = [0.0], {"gpu": [9, 2, 3], "cpu": [5, 7, 6]}
    monkeypatch.setattr(self_check.time, "perf_counter", lambda: sum(clock))
    times = self_check._race(lambda side: clock.append(rounds[side].pop()), "gpu", "cpu")
    assert (times.gpu_ms, times.cpu_ms) == (2000, 5000)


@pytest.mark.parametrize("fault", ["glDepthFunc", "glEnablei", "glBufferSubData"])
def test_a_driver_that_draws_wrongly_is_refused(drivers, software_names, monkeypatch, fault):
    from elasticfusion_ros.gpu.opengl.library import gl

    real = getattr(gl, fault)
    broken = (lambda _: real(gl.GL_ALWAYS)) if fault == "glDepthFunc" else lambda *_: None
    monkeypatch.setattr(gl, fault, broken)
    drivers(other=True)
    software_names()
    name, _, prediction = choose("auto")
    assert name == "cpu" and "of its pixels agree" in prediction["reason"]
    with pytest.raises(BackendError, match="of its pixels agree"):
        choose("opengl")


@pytest.mark.parametrize(("software", "expected"), [((), "opengl"), (("",), "cpu")])
def test_cuda_predicts_with_opengl_if_a_gpu_offers_it(cupy, software_names, software, expected):
    software_names(*software)
    name, tracking, prediction = choose("cuda")
    assert (name, tracking["device"], prediction["backend"]) == (
        "cuda",
        "emulated device",
        expected,
    )


def test_a_map_of_another_kind_stays_on_the_cpu_and_says_so(opengl):
    chosen = backend.Devices(Config(compute={"backend": "opengl"}), Workers(1))
    chosen.splatter_for("surfels")
    assert chosen.splatter_for("tsdf") is None
    assert chosen.report()["backend"] == "cpu" and "only surfels" in chosen.describe()


def test_the_command_says_what_it_used(folder, tmp_path, opengl, capsys):
    assert run(folder, tmp_path, "opengl") == 0
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["backend"] == "opengl" and report["tracked"] == 8
    assert report["backend_jobs"]["prediction"]["device"] == opengl.device
    assert f"prediction on {opengl.device}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("opengl", "pip install PyOpenGL"),
        ("cuda", "pip install cupy-cuda12x"),
        ("vulkan", "'auto', 'cpu', 'opengl' or 'cuda'"),
    ],
)
def test_a_missing_back_end_exits_2_with_the_remedy(
    folder, tmp_path, monkeypatch, capsys, drivers, name, remedy
):
    for module in ("OpenGL", "cupy"):
        monkeypatch.setitem(sys.modules, module, None)
    assert run(folder, tmp_path / "out", name) == 2
    assert remedy in capsys.readouterr().err and not list(tmp_path.glob("out/*"))
    drivers(nvidia=True)
    assert choose("auto")[0] == "cpu"


def test_libraries_with_no_driver_behind_them_give_one_message_each(new_opengl):
    pytest.importorskip("cupy")
    code = (
        "from elasticfusion_ros.gpu.devices import *\n"
        "for name in ('opengl', 'cuda'):\n"
        "    config = Config(compute={'backend': name}); chosen = Devices(config, Workers(1))\n"
        "    try: chosen.lineariser, chosen.splatter_for('surfels')\n"
        "    except BackendError as error: print(error)"
    )
    hidden = {"__EGL_VENDOR_LIBRARY_FILENAMES": os.devnull, "CUDA_VISIBLE_DEVICES": "-1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | hidden, capture_output=True, text=True
    )
    opengl, cuda = done.stdout.splitlines()
    assert "apt install libegl1" in opengl and "NVIDIA GPU with a driver" in cuda
    assert not done.stderr


@pytest.mark.parametrize(
    ("call", "after"),
    [("empty", 150), ("asarray", 9), ("interleave", 5), ("choose_points", 3), ("asnumpy", 43)],
)
def test_the_cpu_takes_over_from_cuda_at_any_point(
    cupy, new_slam, frames, on_cpu, caplog, call, after
):
    slam, calls = new_slam("cuda"), []

    def fail(name):
        calls.append(name)
        if calls.count(call) > after:
            raise MemoryError("Out of memory\nallocating 1,024 bytes.")

    cupy.before = fail
    assert_follows(slam, frames, on_cpu)
    assert calls.count(call) == after + 1 and calls[-1] == call, "the device is then left alone"
    tracking = slam.report()["backend_jobs"]["tracking"]
    assert tracking["backend"] == "cpu" and "Out of memory allocating" in tracking["reason"]
    assert caplog.text.count("The CPU takes over tracking") == 1


@pytest.mark.parametrize("fault", [None, "an error", "no memory", "a lost context"])
def test_opengl_follows_the_cpu_which_takes_over_after(
    new_opengl, new_slam, frames, on_cpu, monkeypatch, fault
):
    from elasticfusion_ros.gpu.opengl import context
    from elasticfusion_ros.gpu.opengl.library import gl

    slam, real, draws = new_slam("opengl"), gl.glDrawArrays, []

    def draw(*arguments):
        draws.append(real(*arguments))
        if len(draws) == 3 and fault == "an error":
            gl.glBindVertexArray(12345)
        if len(draws) == 3 and fault == "no memory":
            raise gl.GLError(gl.GL_OUT_OF_MEMORY)
        if len(draws) == 3 and fault == "a lost context":
            context._close()

    monkeypatch.setattr(gl, "glDrawArrays", draw)
    assert_follows(slam, frames, on_cpu)
    assert slam.report()["backend"] == ("cpu" if fault else "opengl")
    assert len(draws) == 3 if fault else len(draws) > 3
