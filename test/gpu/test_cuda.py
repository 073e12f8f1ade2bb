"""What can be shown of the CUDA path with no device, besides its contract."""

import numpy as np
import pytest

from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.cuda import device
from elasticfusion_ros.gpu.cuda.lineariser import CudaLineariser
from elasticfusion_ros.gpu.self_check import check_tracking
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser


@pytest.mark.parametrize("architecture", ["sm_89", "sm_87"], ids=["RTX 40", "Jetson Orin"])
def test_nvrtc_compiles_every_kernel_without_a_warning(architecture, emulation):
    device.load_nvrtc()
    pytest.importorskip("cupy")
    from cupy_backends.cuda.libs import nvrtc

    source = device.kernel_source()
    program = nvrtc.createProgram(source, "kernels.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*device.OPTIONS, f"-arch={architecture}"))
        binary = nvrtc.getCUBIN(program)
    finally:
        log = nvrtc.getProgramLog(program)
        nvrtc.destroyProgram(program)
        assert not log.strip("\0 \n")
    names = emulation["kernel_names"](source)
    assert names and all(f".text.{name}\0".encode() in binary for name in names)


def test_the_real_cupy_has_what_the_emulation_offers():
    cupy = pytest.importorskip("cupy")
    module = cupy.RawModule(code=device.kernel_source(), options=device.OPTIONS)  # it is lazy
    runtime = cupy.cuda.runtime
    used = cupy.empty, cupy.asarray, cupy.asnumpy, runtime.getDevice, runtime.getDeviceProperties
    assert all(map(callable, (*used, module.get_function)))


def test_a_run_follows_the_cpus_and_an_iteration_fetches_only_its_sums(
    cupy, emulation, new_slam, frames
):
    cuda, cpu = new_slam("cuda"), new_slam("cpu")
    assert set(cupy.launches) == set(emulation["kernel_names"](device.kernel_source()))
    pixels = frames[0].depth.size
    for index, frame in enumerate(frames[:6]):
        for traffic in (cupy.uploads, cupy.downloads, cupy.launches):
            traffic.clear()
        assert separation(cuda.process(frame).pose, cpu.process(frame).pose)[0] < 2e-4
        iterations = cupy.launches.count("sum_blocks")
        assert iterations > 3 or index == 0
        assert cupy.downloads == [12 * pixels] * 2 + [8 * device.SUMS] * iterations
        assert sum(cupy.uploads) in (7 * pixels, (7 + 27) * pixels)  # a frame, and a prediction
    assert cuda.report()["backend"] == "cuda"


def test_a_missing_barrier_shows_in_the_emulation_and_the_self_check(cupy, monkeypatch):
    racy = device.kernel_source().replace("__syncthreads();", "")
    monkeypatch.setattr(device, "kernel_source", lambda: racy)
    with pytest.raises(BackendError, match="differ from the CPU's"):
        check_tracking(CudaLineariser(), CpuLineariser(Workers(1)), 80)


def test_the_emulation_refuses_wrong_arguments_and_stray_writes(cupy):
    gpu = device.Device()
    grey = gpu.empty(10)
    gpu.launch("to_grey", 10, None, None, 10, grey)
    assert not gpu.download(grey).any()
    for arguments, complaint in [
        ((None, None, grey, 10), "a pointer in place of i4"),
        ((None, None, 10.0, grey), "f8 in place of i4"),
        ((None, None, 10, gpu.empty(10, dtype=np.float64)), r"\*f8 in place of \*f4"),
        ((None, None, 11, grey), "a write beside a buffer"),
    ]:
        with pytest.raises(AssertionError, match=complaint):
            gpu.launch("to_grey", 10, *arguments)
