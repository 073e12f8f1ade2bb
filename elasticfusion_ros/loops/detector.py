"""Decides which searches a snapshot is worth, and counts how they end."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.graph.closure import Closure, ClosureKind, Findings, Proposal
from elasticfusion_ros.graph.constraints import RefusedError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.levelling import Leveller
from elasticfusion_ros.graph.merging import merge
from elasticfusion_ros.graph.pose_graph import include_edge
from elasticfusion_ros.graph.snapshot import Deformable, LostView, MapView, Snapshot
from elasticfusion_ros.graph.submap_graph import PoseGraph
from elasticfusion_ros.loops.closing import LoopClosing
from elasticfusion_ros.loops.database import Query
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.loops.recognition import Recogniser
from elasticfusion_ros.loops.relocaliser import Relocaliser
from elasticfusion_ros.tracking.alignment.aligner import Aligner

_Found = TypeVar("_Found")


class LoopDetector:
    """It only reads `memory`: whoever applies its findings keeps that up to date."""

    def __init__(self, config: Config, workers: Workers, memory: LoopMemory) -> None:
        load_kernels(LoopDetector)
        self.memory, self._config = memory, config.loops
        recogniser = Recogniser(config.loops, Aligner(workers, config.tracking.colour_weight))
        self._closing = LoopClosing(config, recogniser, memory)
        self._relocaliser = Relocaliser(recogniser, config.loops.relocalisation_views)
        self._leveller = Leveller() if config.mapping.level else None
        self._attempts: Counter[ClosureKind] = Counter()
        self._refusals = {kind: Counter[str]() for kind in ClosureKind}

    def search(self, seen: Snapshot) -> Findings:
        """Look for a lost camera's pose; or for a loop, and make a keyframe of a new place."""
        if isinstance(seen, LostView):
            relocalise = partial(self._relocalise, seen)
            return Findings(proposal=self._attempt(ClosureKind.RELOCALISATION, relocalise))
        query, database = Query(seen.active.view), self.memory.database
        here = seen.sessions.map_at(database.clocks_s) == seen.sessions.maps[-1]
        found = self._move_of_map(seen, query, here) or self._loop(seen, query, here)
        if isinstance(found, Keyframe):
            return Findings(keyframe=found)
        return Findings(database.harvest(query, seen, self._config.keyframe_dissimilarity), found)

    def counts(self) -> dict[str, dict[str, Any]]:
        """For each kind of closure, the attempts and the refusals by reason."""
        return {
            kind.value: {"attempts": self._attempts[kind], "refused": dict(self._refusals[kind])}
            for kind in ClosureKind
        }

    def _attempt(self, kind: ClosureKind, search: Callable[[], _Found]) -> _Found | None:
        self._attempts[kind] += 1
        try:
            return search()
        except RefusedError as refusal:
            self._refusals[kind][str(refusal)] += 1
            return None

    def _relocalise(self, seen: LostView) -> Closure:
        anywhere = np.ones(len(self.memory.database.keyframes), bool)
        found = self._relocaliser.search(seen, Query(seen.view), self.memory.database, anywhere)
        where = seen.revision, seen.pose, found.map_from_camera
        return Closure(*where, None, ClosureKind.RELOCALISATION, found.keyframe.clock_s)

    def _move_of_map(self, seen: MapView, query: Query, here: np.ndarray) -> Proposal | None:
        """A rigid move: onto another map if there is one, or else onto the floor."""

        def merging() -> Closure:
            found = self._relocaliser.search(seen, query, self.memory.database, ~here)
            return merge(seen, found.map_from_camera, found.keyframe.clock_s)

        levelling = self._leveller.propose(seen) if self._leveller else None
        return levelling if here.all() else self._attempt(ClosureKind.MERGE, merging)

    def _loop(self, seen: MapView, query: Query, here: np.ndarray) -> Proposal | Keyframe | None:
        """Local first: where that succeeds, the search for a global loop has nothing to add."""
        structure = seen.structure
        if structure is None:
            return None
        if isinstance(structure, PoseGraph) and structure.partner is not None:
            closure = include_edge(seen, structure)
            self._attempts[closure.kind] += closure.kind is ClosureKind.LOCAL  # ferns count theirs
            return closure
        if isinstance(structure, Deformable) and structure.inactive:
            close = partial(self._closing.close_locally, seen, structure.inactive, structure.nodes)
            if local := self._attempt(ClosureKind.LOCAL, close):
                return local
        if (start := self._closing.best_candidate(seen, query, here)) is None:
            return None
        close_globally = partial(self._closing.close_globally, seen, query, *start)
        found = self._attempt(ClosureKind.GLOBAL, close_globally)
        if isinstance(found, Keyframe):
            self._refusals[ClosureKind.GLOBAL]["crept"] += 1
        return found
