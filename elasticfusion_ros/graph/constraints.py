"""From matched points to a deformation that the map can bear."""

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.warp import CANDIDATES
from elasticfusion_ros.core.timed_view import spread
from elasticfusion_ros.graph.deformation_graph import GraphProblem
from elasticfusion_ros.graph.sessions import Sessions

PAIRS_PER_CLOSURE = 8
_MAX_PAIRS = 100 * PAIRS_PER_CLOSURE


class RefusedError(Exception):
    """A closure failed a check. The message is the reason, as the report counts it."""


class RelativeConstraints:
    """The relative constraints of section 6.1: pairs of points that earlier closures joined."""

    def __init__(self) -> None:
        self.sources = self.destinations = TimedPoints.joined([])

    @staticmethod
    def choose(sources: TimedPoints, destinations: TimedPoints) -> tuple[TimedPoints, TimedPoints]:
        """The few pairs of a closure that are kept."""
        return spread(sources, PAIRS_PER_CLOSURE), spread(destinations, PAIRS_PER_CLOSURE)

    def add(self, sources: TimedPoints, destinations: TimedPoints) -> None:
        """Keep more pairs. Past a limit, the closure that is most like another one goes."""
        self.sources = TimedPoints.joined([self.sources, sources])
        self.destinations = TimedPoints.joined([self.destinations, destinations])
        if len(self.sources) > _MAX_PAIRS:
            times_s = np.column_stack([self.sources.times_s, self.destinations.times_s])
            closures = times_s.reshape(-1, PAIRS_PER_CLOSURE, 2).mean(axis=1)
            gaps_s = np.abs(closures[:, None] - closures).sum(axis=2)
            gaps_s[np.triu_indices(len(closures))] = np.inf
            kept = np.arange(len(times_s)) // PAIRS_PER_CLOSURE != gaps_s.min(axis=1).argmin()
            self.sources, self.destinations = self.sources[kept], self.destinations[kept]

    def deform(self, deformation: Deformation) -> None:
        """Move both ends of each pair with the map."""
        self.sources = deformation.move(self.sources)
        self.destinations = deformation.move(self.destinations)


def shift_m(sources: TimedPoints, destinations: TimedPoints) -> float:
    """How far the sources have to move, on average."""
    return float(np.linalg.norm(destinations.positions - sources.positions, axis=1).mean())


def find_deformation(
    nodes: TimedPoints,
    sources: TimedPoints,
    destinations: TimedPoints,
    kept: RelativeConstraints,
    limits: LoopsConfig,
    sessions: Sessions | None = None,
) -> Deformation:
    """The deformation that takes sources to destinations, or `RefusedError`."""
    if len(nodes) < CANDIDATES:
        raise RefusedError("small_map")
    pairs = kept.sources, kept.destinations
    solution = GraphProblem(nodes, sources, destinations, pairs, sessions).solve()
    if solution is None:
        raise RefusedError("singular")
    bearable = solution.strain <= limits.max_strain and solution.deformation.is_sound()
    if not (bearable and solution.constraint_error_m <= limits.max_residual_m / 2):
        raise RefusedError("strain")
    return solution.deformation
