"""Chooses the CPU or a GPU for tracking and prediction. GPU libraries load only when tried."""

import glob
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.fallback import GuardedLineariser, GuardedSplatter, Job, cause_of
from elasticfusion_ros.maps.surfels.splatter import CpuSplatter, Splatter
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Lineariser

# What a driver leaves in the file system: on a PC, on a Jetson, and under WSL.
NVIDIA_FILES = (
    "/proc/driver/nvidia",
    "/dev/nvidiactl",
    "/dev/nvhost-gpu",
    "/dev/nvgpu",
    "/dev/dxg",
)
OTHER_GPU_FILES = ("/dev/dri/renderD*",)
_MAX_TIME_SHARE = 0.8  # of the CPU's time: a GPU must win by more than timing noise


@dataclass(frozen=True)
class _Candidate:
    name: str
    module: str
    install: str
    needs: str
    # Takes whether the user named this back end; returns its implementation and its self-check.
    start: Callable[[bool], tuple[Any, Callable[..., Any]]]


def _start_cuda(_by_name: bool) -> tuple[Any, Callable[..., Any]]:
    from elasticfusion_ros.gpu.cuda.lineariser import CudaLineariser
    from elasticfusion_ros.gpu.self_check import check_tracking

    return CudaLineariser(), check_tracking


def _start_opengl(by_name: bool) -> tuple[Any, Callable[..., Any]]:
    from elasticfusion_ros.gpu.opengl.splatter import OpenGlSplatter
    from elasticfusion_ros.gpu.self_check import check_prediction

    return OpenGlSplatter(allow_software=by_name), check_prediction


_CUDA = _Candidate(
    "cuda",
    "cupy",
    "pip install cupy-cuda12x nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12",
    "an NVIDIA GPU with a driver for CUDA 12",
    _start_cuda,
)
_OPENGL = _Candidate(
    "opengl",
    "OpenGL",
    "pip install PyOpenGL",
    "a driver with EGL (`apt install libegl1 libopengl0 libgl1-mesa-dri` brings Mesa's)",
    _start_opengl,
)


class Devices:
    """Chooses for each job when it is first asked for, by `compute.backend`.

    Raises:
        BackendError: then, if a back end that was asked for by name cannot do the job.
    """

    def __init__(self, config: Config, workers: Workers) -> None:
        self._wanted: str = config.compute.backend
        self._width_px = config.input.working_width_px
        self._workers = workers
        self._jobs: dict[str, Job[Any]] = {}

    @cached_property
    def lineariser(self) -> Lineariser:
        """The lineariser that odometry is to use."""
        job = self._job("tracking", CpuLineariser(self._workers))
        if self._wanted in ("auto", "cuda"):
            self._try(_CUDA, job, NVIDIA_FILES)
        return job.cpu if job.gpu is None else GuardedLineariser(job)

    def splatter_for(self, model: str) -> Splatter | None:
        """The splatter for a new map, replacing any earlier one; None if it has no surfels."""
        if model != "surfels":
            self._jobs["prediction"] = Job("prediction", None, "OpenGL draws only surfels")
            return None
        job = self._jobs["prediction"] = self._surfel_prediction
        return job.cpu if job.gpu is None else GuardedSplatter(job)

    def describe(self) -> str:
        """What was chosen and why, for the log."""
        jobs = self._jobs.values()
        if len(reasons := {job.reason for job in jobs}) == 1 and self.name == "cpu":
            return f"Back end cpu: {reasons.pop()}"
        parts = (f"{job.name} on {job.device or 'the CPU'} ({job.reason})" for job in jobs)
        return f"Back end {self.name}: {'; '.join(parts)}"

    def report(self) -> dict[str, Any]:
        """What was chosen and why, for `report.json`."""
        jobs = {
            name: {"backend": job.backend, "device": job.device, "reason": job.reason}
            for name, job in self._jobs.items()
        }
        return {"backend": self.name, "backend_jobs": jobs}

    @property
    def name(self) -> str:
        """The back end in use now."""
        in_use = {job.backend for job in self._jobs.values()}
        return next((name for name in ("cuda", "opengl") if name in in_use), "cpu")

    @cached_property
    def _surfel_prediction(self) -> Job[Any]:
        job = self._job("prediction", CpuSplatter(self._workers))
        if self._wanted != "cpu":
            self._try(_OPENGL, job, NVIDIA_FILES + OTHER_GPU_FILES)
        return job

    def _job(self, name: str, cpu: Any) -> Job[Any]:
        self._jobs[name] = Job(name, cpu, f"'{self._wanted}' was asked for")
        return self._jobs[name]

    def _try(self, candidate: _Candidate, job: Job[Any], driver_files: tuple[str, ...]) -> None:
        by_name = self._wanted == candidate.name
        if self._wanted == "auto" and not _any_exists(driver_files):
            other = _any_exists(OTHER_GPU_FILES)
            job.reason = "no NVIDIA GPU was found" if other else "no GPU was found"
            return
        remedy = f"It needs {candidate.needs}, and `{candidate.install}`"
        try:
            if importlib.util.find_spec(candidate.module) is None:
                remedy = f"Run `{candidate.install}`"
                raise BackendError(f"{candidate.install.split()[2]} is not installed")
            gpu, check = candidate.start(by_name)
            race = check(gpu, job.cpu, self._width_px)
            if self._wanted == "auto":
                gpu_ms, cpu_ms = race()
                job.reason = f"{gpu.device} took {gpu_ms:.1f} ms and the CPU {cpu_ms:.1f} ms"
                if gpu_ms > _MAX_TIME_SHARE * cpu_ms:
                    return
        except Exception as error:  # a broken driver may raise anything, even while importing
            job.reason = f"{candidate.name} cannot be used: {cause_of(error)}"
            if by_name:
                raise BackendError(
                    f"The back end {job.reason}. {remedy}; or choose the back end 'auto' or 'cpu'."
                ) from error
        else:
            job.gpu, job.backend, job.device = gpu, candidate.name, gpu.device


def _any_exists(patterns: tuple[str, ...]) -> bool:
    return any(map(glob.glob, patterns))
