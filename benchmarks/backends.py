"""GPU back ends.

fr1/rpy and kt2 are mapped with the CPU and with every back end that the machine has, in turns of 30
frames. The first rows name the devices. llvmpipe is a software rasteriser, so its frame time says
nothing about a GPU's. Every tenth prediction of a CPU run is drawn again by OpenGL, and depth is
compared where both cover a pixel. Uploads are counted while one frame is fused at 40 places, so
that the map grows and the view stays the same. The normal equations are compared at every pyramid
level of 16 pairs of real frames; with no CUDA device, the kernels' source runs under the tests'
emulation on the CPU.
"""

import runpy
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.harness import Row, ate_cm, frame_ms, recording, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.cuda.lineariser import CudaLineariser
from elasticfusion_ros.gpu.self_check import equation_error
from elasticfusion_ros.maps.surfels.splatter import CpuSplatter, Drawing, Splatter
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser, Lineariser
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations, Terms
from elasticfusion_ros.tracking.preparation import prepare

_COMPARED_EVERY = 10  # predictions
_PLACES = 40
_EMULATION = Path(__file__).parents[1] / "test" / "gpu" / "emulated_cupy.py"


def figures() -> Iterator[Row]:
    available = []
    for name in ("opengl", "cuda"):
        try:
            jobs = _slam(name).report()["backend_jobs"].values()
        except BackendError as error:
            print(error, file=sys.stderr)
            yield Row(f"`{name}`", "not timed: this machine cannot run it")
        else:
            available.append(name)
            yield Row(f"`{name}` runs on", ", ".join(j["device"] for j in jobs if j["device"]))
    for sequence in ("fr1/rpy", "kt2") if available else ():
        yield from _beside_the_cpu(sequence, available)
    if "opengl" in available:
        yield _uploads()
    yield _normal_equations(emulated="cuda" not in available)


def _slam(backend: str) -> Slam:
    return Slam(Config(compute={"backend": backend}))


def _beside_the_cpu(sequence: str, backends: list[str]) -> Iterator[Row]:
    frames, cpu = recording(sequence), _slam("cpu")
    slams = {name: _slam(name) for name in backends}
    watched = _slam("cpu")
    comparison = _Comparison(watched) if "opengl" in backends else None
    remaining = iter(frames)
    while batch := list(islice(remaining, 30)):  # in turns, so that both see the same load
        for slam in (cpu, *slams.values(), *([watched] if comparison else [])):
            for frame in batch:
                slam.process(frame)
    for name, slam in slams.items():
        if (used := slam.report()["backend"]) != name:
            yield Row(f"`{name}` on {sequence}", f"failed, and `{used}` took over")
            continue
        errors_cm = (ate_cm(each, frames.ground_truth) for each in (slam, cpu))
        ate = "{:.2f} cm; the CPU's {:.2f} cm".format(*errors_cm)
        yield Row(f"`{name}` on {sequence}: ATE", ate, "within 0.2 cm")
        ratio = frame_ms(slam) / frame_ms(cpu)
        yield Row(f"`{name}` on {sequence}: frame time", f"{ratio:.2f} times the CPU's")
    if comparison:
        alike, shared = np.array(comparison.counts).T
        worst = (alike / np.maximum(shared, 1))[shared > 0.1 * shared.max()].min()
        yield Row(
            f"`opengl` on {sequence}: predicted depth within 5 mm of the CPU's",
            f"{alike.sum() / shared.sum():.1%} of pixels; {worst:.1%} in the worst view",
            "98% or more",
        )


class _Comparison:
    """Predicts on the CPU, and now and then has OpenGL draw the same, with nothing behind it."""

    def __init__(self, slam: Slam) -> None:
        from elasticfusion_ros.gpu.opengl.splatter import OpenGlSplatter

        model = slam.backend.model
        assert isinstance(model, SurfelMap)
        model.splatter = self
        self._cpu, self._opengl = CpuSplatter(Workers()), OpenGlSplatter(allow_software=True)
        self._drawn = 0
        self.counts: list[tuple[int, int]] = []  # pixels alike, and pixels that both cover

    def splat(self, drawing: Drawing) -> TimedView:
        self._drawn += 1
        if self._drawn % _COMPARED_EVERY == 0:
            nothing = np.zeros_like(drawing.background.vertices)
            bare = drawing._replace(background=replace(drawing.background, vertices=nothing))
            both: tuple[Splatter, ...] = self._cpu, self._opengl
            cpu, opengl = (splatter.splat(bare).view.depth for splatter in both)
            gaps_m = np.abs(cpu - opengl)[(cpu > 0) & (opengl > 0)]
            self.counts.append((int(np.sum(gaps_m < 0.005)), len(gaps_m)))
        return self._cpu.splat(drawing)


def _uploads() -> Row:
    """The same frame is mapped in one place after another, so only the map's size changes."""
    from elasticfusion_ros.gpu.opengl.splatter import OpenGlSplatter

    config, opengl = Config(), OpenGlSplatter(allow_software=True)
    views = [prepare(frame, config.input) for frame in recording("kt2", max_frames=1)] * 4
    model, sizes, sent_mb = SurfelMap(config, Workers()), [], []
    model.splatter = opengl
    for place in range(_PLACES):
        pose, before = from_twist(np.array([20.0 * place, 0, 0, 0, 0, 0])), opengl.uploaded_bytes
        for index, view in enumerate(views):
            model.fuse(view, pose, (place * len(views) + index) / 15)
            model.predict(view, pose)
        sizes.append(len(model.store) / 1e6)
        sent_mb.append((opengl.uploaded_bytes - before) / len(views) / 1e6)
    ends = (f"{sent_mb[i]:.2f} MB with {sizes[i]:.2f} million surfels" for i in (0, -1))
    return Row("`opengl`: uploaded per prediction", "; ".join(ends), "no growth")


def _normal_equations(*, emulated: bool) -> Row:
    """At every level of pairs of real frames. With no device, the tests' emulation stands in."""
    stand_in = {"cupy": runpy.run_path(str(_EMULATION))["EmulatedCupy"]()} if emulated else {}
    with mock.patch.dict(sys.modules, stand_in):
        cuda = CudaLineariser()
    both: tuple[Lineariser, ...] = cuda, CpuLineariser(Workers())
    motion, terms = from_twist(np.full(6, 0.002)), Terms(*narrowed((0.05, 1, 3, 1.01, 2, 2)))

    def equations(lineariser: Lineariser, pair: list[Frame]) -> list[NormalEquations]:
        old, new = (prepare(frame, Config().input, None, lineariser) for frame in pair)
        levels = zip(lineariser.source_pyramid(old), lineariser.target_pyramid(new), strict=True)
        return [lineariser.linearise(*level, motion, terms) for level in levels]

    errors: list[float] = []
    for sequence, start in product(("fr1/rpy", "kt2"), range(0, 400, 50)):
        pair = list(recording(sequence, start=start, max_frames=2))
        errors += map(equation_error, *(equations(each, pair) for each in both))
    return Row(
        f"`cuda`, {cuda.device}: normal equations against the CPU's, relative",
        f"{np.median(errors):.0e} in the median of {len(errors)}; {np.max(errors):.0e} at most",
        "1e-3",
    )


if __name__ == "__main__":
    show(figures)
