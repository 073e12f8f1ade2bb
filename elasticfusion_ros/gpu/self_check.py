"""A frame's work on a made-up scene, done by a GPU and by the CPU."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.maps.surfels.splatter import Splatter
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations, Terms

_Doer = TypeVar("_Doer")
_MOTION = from_twist(np.array([0.011, -0.007, 0.013, 0.004, -0.006, 0.009]))
_ITERATIONS = 6  # per level, as in a usual frame
_TIMINGS = 3
# Rounding can move a point across a gate, and the coarsest level has only a thousand.
_MAX_EQUATION_ERROR = 0.01
_MIN_ALIKE = 0.98
_MAX_WIDTH_PX = 640


class Times(NamedTuple):
    """How long one frame's work takes on the GPU and on the CPU."""

    gpu_ms: float
    cpu_ms: float


def check_tracking(gpu: Lineariser, cpu: Lineariser, width_px: int) -> Callable[[], Times]:
    """Raise `BackendError` unless GPU and CPU agree. Returns a function that times both."""
    images, terms = _scene(width_px, with_box=True), Terms(*narrowed((0.05, 1, 5, 1.02, -3, 2)))
    reference = View.from_depth(*images)

    def work(lineariser: Lineariser) -> list[NormalEquations]:
        source = lineariser.source_pyramid(reference)
        target = lineariser.target_pyramid(lineariser.measure(*images))
        levels = list(zip(source, target, strict=True)) * _ITERATIONS
        return [lineariser.linearise(*pair, _MOTION, terms) for pair in levels]

    error = np.max([equation_error(*pair) for pair in zip(work(gpu), work(cpu), strict=True)])
    if not error <= _MAX_EQUATION_ERROR:
        raise BackendError(f"its normal equations differ from the CPU's by {error:.1%}")
    return lambda: _race(work, gpu, cpu)


def check_prediction(gpu: Splatter, cpu: Splatter, width_px: int) -> Callable[[], Times]:
    """As `check_tracking`. The map is of two visits, so that one surface hides another."""
    model = SurfelMap(Config(mapping={"stable_confidence": 0.1}), Workers(1))
    for time_s, with_box in ((1, False), (100, True)):
        view = View.from_depth(*_scene(width_px, with_box=with_box))
        model.fuse(view, np.eye(4), time_s)
    nothing = np.zeros_like(view.vertices)
    background = View(view.camera, nothing, nothing, np.zeros((*view.depth.shape, 3), np.uint8))

    def work(splatter: Splatter) -> TimedView:
        model.splatter = splatter
        model.store.summaries["changed"] = 1  # as after fusion
        return model.predict(background, _MOTION, whole=True)

    if (alike := _share_alike(work(gpu), work(cpu))) < _MIN_ALIKE:
        raise BackendError(f"only {alike:.1%} of its pixels agree with the CPU's")
    return lambda: _race(work, gpu, cpu)


def equation_error(found: NormalEquations, expected: NormalEquations) -> float:
    """The largest relative error. That of an entry is relative to its two columns' lengths."""
    errors = []
    for matrix, reference in zip(found[:2], expected[:2], strict=True):
        lengths = np.sqrt(np.diag(reference)) + 1e-6
        errors.append(np.max(np.abs(matrix - reference) / np.outer(lengths, lengths)))
    # A count is judged against all that was seen: some are of a handful of points.
    scales = np.full(len(expected) - 2, max(expected.seen, 1.0))
    scales[expected._fields.index("inlier_squares_m2") - 2] = expected.inlier_squares_m2 + 1e-12
    return float(np.max([*errors, *np.abs(np.subtract(found[2:], expected[2:])) / scales]))


def _share_alike(found: TimedView, expected: TimedView) -> float:
    ours, theirs = found.view, expected.view
    alike = np.abs(ours.vertices - theirs.vertices).max(axis=0) < 0.005
    alike &= np.abs(ours.normals - theirs.normals).max(axis=0) < 0.05
    alike &= np.abs(np.asarray(ours.colour, int) - np.asarray(theirs.colour)).max(axis=2) <= 2
    return float(np.mean(alike & (found.born_s == expected.born_s)))


def _scene(width_px: int, *, with_box: bool) -> tuple[Camera, Floats2, Bytes3]:
    """A wavy, patterned wall."""
    width = min(width_px or _MAX_WIDTH_PX, _MAX_WIDTH_PX)
    height, focal = width * 3 // 4, 0.8 * width
    camera = Camera(width=width, height=height, fx=focal, fy=focal, cx=width / 2, cy=height / 2)
    y, x = np.indices((height, width), np.float32) / width
    depth_m = 2 + 0.5 * x + 0.1 * np.sin(9 * x) * np.cos(11 * y)
    if with_box:
        depth_m[height // 4 : height // 2, width // 4 : 3 * width // 4] -= 0.8
    waves = [np.sin(rate * x) * np.cos((70 - rate) * y) for rate in (20, 30, 45)]
    return camera, depth_m.astype(np.float32), (128 + 90 * np.dstack(waves)).astype(np.uint8)


def _race(work: Callable[[_Doer], object], gpu: _Doer, cpu: _Doer) -> Times:
    def elapsed_ms(doer: _Doer) -> float:
        start = time.perf_counter()
        work(doer)
        return 1e3 * (time.perf_counter() - start)

    rounds = [(elapsed_ms(gpu), elapsed_ms(cpu)) for _ in range(_TIMINGS)]
    return Times(*np.min(rounds, axis=0).tolist())
