"""Alignment by as few surfels as will do (Straub et al., Direction-Aware Semi-Dense SLAM, 3).

The surfels come ranked. At every iteration the linearisation drops those that are hidden, out of
view or facing another way, which is the occlusion reasoning of Algorithm 1. Each residual's
variance is the sensor's plus its surfel's own (equation 6).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.arrays import Floats1, Floats2
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.directions import RankedSurfels
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.aligner import (
    Aligner,
    Alignment,
    Estimate,
    pose_information,
)
from elasticfusion_ros.tracking.alignment.levels import (
    POINTS,
    PointBlocks,
    SourceLevel,
    TargetLevel,
    pyramid,
    source_pyramid,
)
from elasticfusion_ros.tracking.alignment.lineariser import Level
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations

BATCH = 100  # surfels that are added between two looks at the entropy; each batch has a block
_MIN_BATCHES = 3  # fewer could not tell a false fit
# The surfels are the steepest of their view, so blur and a rolling shutter err them all alike.
# With the dense tracker's trust in colour, they would outweigh depth and slip in a fast turn.
_COLOUR_SHARE = 0.5


def entropy(information: Array) -> float:
    """Equation 9, in nats."""
    return 3 * math.log(2 * math.pi * math.e) - float(np.linalg.slogdet(information)[1]) / 2


class SparseSource:
    """Ranked surfels at each level of a pyramid, and the image for the rotation."""

    def __init__(self, view: View, surfels: RankedSurfels) -> None:
        self.views, self.count = pyramid(view), surfels.points.shape[1]
        self.coverage = surfels.coverage
        self.image = source_pyramid(self.views[-1])[0]
        finest = np.zeros(-(-self.count // BATCH), POINTS)
        values = *surfels.points, *surfels.normals, surfels.greys[0], surfels.variances_m2
        for name, row in zip(POINTS.names or (), values, strict=True):
            _fill(finest[name], row)
        self.blocks = [finest]
        for level in range(1, len(self.views)):
            self.blocks.append(finest.view(np.uint8).copy().view(POINTS))
            _fill(self.blocks[-1]["grey"], surfels.greys[min(level, len(surfels.greys) - 1)])


@dataclass
class _Choice:
    """The first batches of a source."""

    source: SparseSource
    batches: int

    @property
    def count(self) -> int:
        return min(self.batches * BATCH, self.source.count)


@dataclass(frozen=True)
class _ChosenLevel:
    """A `SourceLevel` that holds only the batches which are chosen at the moment."""

    choice: _Choice
    level: int
    weight = 1.0

    @property
    def view(self) -> View:
        return self.choice.source.views[self.level]

    @property
    def blocks(self) -> PointBlocks:
        return self.choice.source.blocks[self.level][: self.choice.batches]

    @property
    def pixels_per_point(self) -> float:
        return self.choice.source.coverage * self.view.depth.size / max(self.choice.count, 1)


class SelectiveAligner(Aligner):
    """The coarse levels take as many surfels as the last alignment needed; the finest chooses."""

    correlated_points = 4.0  # they stand apart, and share fewer errors than pixels do
    springs = Aligner.springs[::2]  # with wider weights, their noise would sometimes pass

    def __init__(self, workers: Workers, config: Config) -> None:
        super().__init__(workers, _COLOUR_SHARE * config.tracking.colour_weight)
        self._max_entropy = config.directional.max_entropy_nats
        self._batches = -(-config.directional.max_tracked_surfels // BATCH)
        self.surfels_used = 0  # by the last alignment at any level, the hidden ones included

    def align_surfels(
        self,
        source: SparseSource,
        target: list[TargetLevel],
        guess: Transform,
        **options: Any,
    ) -> Alignment:
        """As `align`, on the CPU."""
        choice = _Choice(source, self._batches)
        levels: list[Any] = [_ChosenLevel(choice, i) for i in range(len(source.views))]
        at_first = choice.count
        found = self.align(levels, target, guess, **options)
        self._batches, self.surfels_used = choice.batches, max(at_first, choice.count)
        return found

    def _rotate(self, source: Any, target: Level, estimate: Estimate) -> None:
        super()._rotate(source.choice.source.image, target, estimate)

    def _refine(
        self, source: Any, target: Level, estimate: Estimate, level: int
    ) -> NormalEquations:
        if level == 0:
            source.choice.batches = self._batches_needed(source, target, estimate)
        return super()._refine(source, target, estimate, level)

    def _batches_needed(self, chosen: _ChosenLevel, target: Level, estimate: Estimate) -> int:
        """Lines 4 to 10 of Algorithm 1."""
        blocks, total, first = chosen.choice.source.blocks[chosen.level], np.zeros((9, 9)), 0
        for last in range(_MIN_BATCHES, len(blocks)):
            batch, first = SourceLevel(chosen.view, blocks[first:last], 1), last
            total += self._linearise(batch, target, replace(estimate, tracks=None)).joint
            if entropy(pose_information(total, self.correlated_points)) <= self._max_entropy:
                return last
        return max(len(blocks), _MIN_BATCHES)


def _fill(field: Floats2, values: Floats1) -> None:
    padded = np.zeros(len(field) * BATCH, np.float32)
    padded[: len(values)] = values
    field[:, :BATCH] = padded.reshape(-1, BATCH)
