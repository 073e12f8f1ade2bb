"""The per-pixel part of alignment, which runs on the CPU or a GPU under the same solver."""

from collections.abc import Sequence
from typing import Any, Protocol

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.levels import (
    Images,
    SourceLevel,
    TargetLevel,
    source_pyramid,
    target_pyramid,
)
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations, Terms, linearise


class Level(Protocol):
    """What the solver may know of a pyramid's level."""

    @property
    def view(self) -> Images: ...


class Source(Level, Protocol):
    """A level of the side that moves."""

    @property
    def pixels_per_point(self) -> int: ...


class Lineariser(Protocol):
    """From images at working resolution to normal equations."""

    def measure(
        self,
        camera: Camera,
        depth_m: Floats2,
        colour: Bytes3 | None,
        noise: DepthNoise = USUAL_NOISE,
    ) -> View:
        """Filter and back-project a depth image."""

    def source_pyramid(self, view: View) -> Sequence[Source]:
        """The moving side of an alignment, finest level first."""

    def target_pyramid(self, view: View) -> Sequence[Level]:
        """The fixed side of an alignment, finest level first."""

    def linearise(
        self, source: Any, target: Any, target_from_source: Transform, terms: Terms
    ) -> NormalEquations:
        """The normal equations at an estimate, between two levels that it made itself."""


class CpuLineariser:
    """The `Lineariser` that the others are checked against."""

    measure = staticmethod(View.from_depth)
    source_pyramid = staticmethod(source_pyramid)
    target_pyramid = staticmethod(target_pyramid)

    def __init__(self, workers: Workers) -> None:
        self._workers = workers

    def linearise(
        self, source: SourceLevel, target: TargetLevel, target_from_source: Transform, terms: Terms
    ) -> NormalEquations:
        return linearise(source, target, target_from_source, terms, self._workers)
