"""Jobs that go over to the CPU when their GPU fails. Nothing lives on a GPU alone."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.tracking.alignment.levels import Images
from elasticfusion_ros.tracking.alignment.lineariser import Level, Lineariser
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations, Terms

if TYPE_CHECKING:
    from elasticfusion_ros.maps.surfels.splatter import Drawing, Splatter

_log = logging.getLogger(__name__)
_Doer = TypeVar("_Doer")
_Result = TypeVar("_Result")
_MAX_CAUSE = 300


@dataclass
class Job(Generic[_Doer]):
    """The compute back end that does tracking or prediction now, and the reason."""

    name: str
    cpu: _Doer
    reason: str
    gpu: _Doer | None = None
    backend: str = "cpu"
    device: str | None = None

    def run(self, work: Callable[[_Doer], _Result]) -> _Result:
        """Do `work` on the GPU; if that fails, do it and all later work on the CPU."""
        if self.gpu is not None:
            try:
                return work(self.gpu)
            except Exception as error:  # drivers raise many kinds; a bug of ours recurs below
                self.reason = f"{self.backend} failed on {self.device}: {cause_of(error)}"
                self.gpu, self.backend, self.device = None, "cpu", None
                _log.warning(
                    "The CPU takes over %s, with nothing lost: %s.", self.name, self.reason
                )
        return work(self.cpu)


def cause_of(error: Exception) -> str:
    """An error as one short line: a driver's message may hold an array or a compiler's log."""
    text = " ".join(str(error).split()).rstrip(".")[:_MAX_CAUSE]
    if isinstance(error, BackendError):
        return text
    return f"{type(error).__name__}: {text}".removesuffix(": ")


@dataclass(frozen=True)
class GuardedSplatter:
    """A `Splatter` that falls back to the CPU when its GPU fails."""

    job: Job[Splatter]

    def splat(self, drawing: Drawing) -> TimedView:
        return self.job.run(lambda splatter: splatter.splat(drawing))


@dataclass(eq=False)
class _Pyramid:
    """A pyramid that is rebuilt from the host's view when the lineariser changes."""

    build: Callable[[Lineariser], Sequence[Level]]
    _builder: Lineariser | None = None
    _levels: Sequence[Any] = field(default_factory=tuple)

    def on(self, lineariser: Lineariser) -> Sequence[Any]:
        if lineariser is not self._builder:
            self._levels, self._builder = self.build(lineariser), lineariser
        return self._levels


@dataclass(frozen=True, eq=False)
class _Level:
    pyramid: _Pyramid
    index: int
    view: Images
    pixels_per_point: int


@dataclass(frozen=True)
class GuardedLineariser:
    """A `Lineariser` that falls back to the CPU, even in the middle of an alignment."""

    job: Job[Lineariser]

    def measure(
        self,
        camera: Camera,
        depth_m: Floats2,
        colour: Bytes3 | None,
        noise: DepthNoise = USUAL_NOISE,
    ) -> View:
        return self.job.run(lambda lineariser: lineariser.measure(camera, depth_m, colour, noise))

    def source_pyramid(self, view: View) -> list[_Level]:
        return self._levels(_Pyramid(lambda lineariser: lineariser.source_pyramid(view)))

    def target_pyramid(self, view: View) -> list[_Level]:
        return self._levels(_Pyramid(lambda lineariser: lineariser.target_pyramid(view)))

    def linearise(
        self, source: _Level, target: _Level, target_from_source: Transform, terms: Terms
    ) -> NormalEquations:
        def work(lineariser: Lineariser) -> NormalEquations:
            levels = [side.pyramid.on(lineariser)[side.index] for side in (source, target)]
            return lineariser.linearise(levels[0], levels[1], target_from_source, terms)

        return self.job.run(work)

    def _levels(self, pyramid: _Pyramid) -> list[_Level]:
        return [
            _Level(pyramid, index, level.view, getattr(level, "pixels_per_point", 1))
            for index, level in enumerate(self.job.run(pyramid.on))
        ]
