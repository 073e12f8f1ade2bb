"""Tracking in the active submaps beside the primary one (Kähler et al., section 3.3)."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.submaps.edges import Link
from elasticfusion_ros.maps.tsdf.volume import Volume
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid
from elasticfusion_ros.tracking.alignment.quality import is_good

STABLE_VIEWS, MAX_ATTEMPTS = 4, 10  # N_stable and N_attempts
_PIXELS = 20_000  # half the usual working size: the links are means of many views
_BLIND_SHARE = 0.85


class Role(Enum):
    """Why a submap is active."""

    NEW = auto()  # it is fused too, and will be the next primary
    NEAR = auto()  # a loop is attempted, since its core seems to be in view
    LINKED = auto()  # its link is proven, so it may become the primary


@dataclass
class Track:
    """The camera in one more submap."""

    role: Role
    from_primary: Transform  # this submap's frame from the primary's, as last seen
    attempts: int = 0
    failures: int = 0  # in a row
    # The camera's pose in the primary submap and in this one, at views that no link has yet.
    poses: list[tuple[Transform, Transform]] = field(default_factory=list)

    @property
    def is_stable(self) -> bool:
        """Whether enough of its views agree on one relative pose."""
        if len(self.poses) < STABLE_VIEWS:
            return False
        observed = np.array(self.poses)
        return Link(observed[-1]).absorb(observed) >= STABLE_VIEWS

    def rebase(self, new_from_old: Transform) -> None:
        """Refer to another primary submap."""
        self.from_primary = self.from_primary @ inverse(new_from_old)
        self.poses = [(new_from_old @ old, own) for old, own in self.poses]


class SubmapTracker:
    """Aligns a view with a submap's ray cast."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._aligner = Aligner(workers, config.tracking.colour_weight)
        self._limits = config.loops
        self._far_m = 1.1 * config.input.max_depth_m
        self._workers = workers

    def follow(
        self, track: Track, volume: Volume, view: View, primary_from_camera: Transform
    ) -> None:
        """One more attempt, from where the primary submap's tracking says that the camera is."""
        small, guess = view.at_most(_PIXELS), track.from_primary @ primary_from_camera
        hits = volume.cast(small, volume.map_from_volume @ guess, self._far_m, self._workers)
        cast = View.from_depth(
            small.camera, hits.depth_m, None if small.colour is None else hits.colour, view.noise
        )
        track.attempts, track.failures = track.attempts + 1, track.failures + 1
        if cast.coverage < self._limits.min_overlap:
            return
        found = self._aligner.align(source_pyramid(cast), target_pyramid(small), np.eye(4))
        pose = guess @ inverse(found.target_from_source)
        if not is_good(found) or found.overlap < self._limits.min_overlap:
            return
        track.failures = 0
        # A new submap is fused where the primary puts the camera, so the two cannot part.
        if track.role is not Role.NEW:
            track.from_primary = pose @ inverse(primary_from_camera)
        if track.role in (Role.NEW, Role.LINKED) or self._proves_loop(found):
            track.poses.append((primary_from_camera, pose))

    def _proves_loop(self, found: Alignment) -> bool:
        if found.correlation is None:
            alike = found.inlier_share >= _BLIND_SHARE
        else:
            alike = found.correlation >= self._limits.min_correlation
        return alike and not found.free_directions
