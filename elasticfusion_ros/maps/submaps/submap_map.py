"""The control logic of submaps (Kähler et al., section 3.3)."""

from collections import Counter
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.loop import ProvenLoop
from elasticfusion_ros.maps.submaps.edges import Links
from elasticfusion_ros.maps.submaps.extent import Extent, probes
from elasticfusion_ros.maps.submaps.tracks import (
    MAX_ATTEMPTS,
    Role,
    SubmapTracker,
    Track,
)
from elasticfusion_ros.maps.tsdf.tsdf_map import TsdfMap
from elasticfusion_ros.maps.tsdf.volume import Volume

_ATTEMPT_SHARE, _LEAVING_SHARE = 0.35, 0.2  # of the view, on a core: to start and to stay active
_BETTER_BY = 0.1  # than the primary's share, to take its place
_MAX_ATTEMPTS_AT_ONCE, _MAX_SHOWN = 2, 3
_MAX_FAILURES = 3
_SEARCH_EVERY_VIEWS = 3
_REST_VIEWS = 10  # before a submap that was given up is tried again
_LARGEST_SHARE_OF_BUDGET = 0.3
_LINK_INFORMATION = information_of(spherical(0.005, 0.003))


class SubmapMap(TsdfMap):
    """Volumes small enough not to drift within. One is fused; others near it are tracked too."""

    name, is_rigid = "submaps", False

    def __init__(self, config: Config, workers: Workers, pager: Pager | None = None) -> None:
        super().__init__(config, workers, pager)
        self.links = Links()
        self.tracks: dict[int, Track] = {}  # by submap
        self._residency.pager.check_folder()
        self._tracker = SubmapTracker(config, workers)
        self.closes_loops = config.loops.enabled
        self._cores: dict[int, Extent] = {}  # of those that are no longer new
        self._wholes: dict[int, Extent] = {}
        self._rests_until: dict[int, int] = {}
        self._proven: list[ProvenLoop] = []
        self._poses_are_given = True  # until someone asks for a prediction to track against
        self._loaded = 0  # how many are of earlier sessions
        self._outcomes: Counter[str] = Counter()

    @property
    def _current(self) -> int:
        assert self.primary
        return self.volumes.index(self.primary)

    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> Transform | None:
        """Figure 2. Gives the camera's pose by the primary submap, if that has changed."""
        if self.primary is None:
            self.primary = self._start_volume(map_from_camera, time_s)
        primary, points = self.primary, probes(view)
        in_primary = inverse(primary.map_from_volume) @ map_from_camera
        self._track(view, in_primary)
        shares = {
            i: self._cores[i].share(points, self._pose_by(i, in_primary)) for i in self._grown()
        }
        self._review(shares)
        in_primary = self._choose_primary(shares, in_primary)

        pose = self._pose_by(self._current, in_primary)
        if self._fused % _SEARCH_EVERY_VIEWS == 0 or self._has_left_core(shares):
            shares |= self._attempt_nearest(points, pose)
        if self._needs_new_submap(shares):
            self._start_submap(pose, time_s)
        fused = [self._current, *self._with_role(Role.NEW)]
        self._integrate(view, {self.volumes[i]: self._pose_by(i, in_primary) for i in fused})
        self._renew(in_primary, fused)
        if self._current not in self._cores:
            self._fix_core(self._current)
        return None if self.primary is primary else pose

    def _renew(self, in_primary: Transform, fused: list[int]) -> None:
        """Loaded submaps that are linked to the primary lose what has gone, but do not grow."""
        for index, volume in enumerate(self.volumes[: self._loaded]):
            if index not in fused and self.links.joins(self._current, index):
                pose = self._pose_by(index if index in self.tracks else self._current, in_primary)
                volume.integrate(self._recent[-1][0], pose, self._config.max_weight, self._workers)

    def _with_role(self, *roles: Role) -> list[int]:
        return [index for index, track in self.tracks.items() if track.role in roles]

    def _grown(self) -> list[int]:
        """The active submaps that have a core."""
        return [index for index in (self._current, *self.tracks) if index in self._cores]

    def _pose_by(self, index: int, in_primary: Transform) -> Transform:
        """The camera's pose in the map, as one of the active submaps has it."""
        own = self.tracks[index].from_primary @ in_primary if index in self.tracks else in_primary
        return self.volumes[index].map_from_volume @ own

    def _track(self, view: View, in_primary: Transform) -> None:
        """Every submap that is yet to be proven, or else one of the others in turn."""
        linked = self._with_role(Role.LINKED)
        turn = [linked[self._fused % len(linked)]] if linked else []
        for index in self._with_role(Role.NEW, Role.NEAR) or turn:
            track = self.tracks[index]
            if self._poses_are_given:
                track.poses.append((in_primary, track.from_primary @ in_primary))
            else:
                self._tracker.follow(track, self.volumes[index], view, in_primary)

    def _review(self, shares: dict[int, float]) -> None:
        """Turn stable tracks into links, and give up those that fail or have left the view."""
        for index, track in list(self.tracks.items()):
            is_spent = track.attempts >= MAX_ATTEMPTS and track.role is Role.NEAR
            if track.is_stable:
                self._link(index, track)
            elif track.role is not Role.NEW and (
                is_spent or track.failures >= _MAX_FAILURES or shares[index] < _LEAVING_SHARE
            ):
                self._dismiss(index)

    def _link(self, index: int, track: Track) -> None:
        is_new_loop = track.role is Role.NEAR and not self.links.joins(self._current, index)
        if not self.links.observe(self._current, index, track.poses):
            self._dismiss(index)
            return
        if is_new_loop and not self._poses_are_given:
            pair = self.volumes[self._current], self.volumes[index]
            sites = self.links.sites(self._current, index)
            poses = pair[0].map_from_volume @ sites[0], pair[1].map_from_volume @ sites[1]
            born_s = pair[0].born_s, pair[1].born_s
            self._proven.append(ProvenLoop(born_s, poses, _LINK_INFORMATION))
        if track.role is Role.NEW:
            self._fix_core(index)
        self._outcomes["proven"] += track.role is Role.NEAR
        track.role, track.poses = Role.LINKED, []

    def _dismiss(self, index: int) -> None:
        self._outcomes["dismissed"] += self.tracks.pop(index).role is Role.NEAR
        self._rests_until[index] = self._fused + _REST_VIEWS

    def _fix_core(self, index: int) -> None:
        self._cores[index] = Extent(self.volumes[index], len(self.volumes[index].keys))

    def _choose_primary(self, shares: dict[int, float], in_primary: Transform) -> Transform:
        """The linked submap with most of its core in view. Gives the camera's pose in it."""
        linked, old = self._with_role(Role.LINKED), self._current
        grown_up = [index for index in linked if index not in shares]
        if self._with_role(Role.NEW) or not linked or (self._proven and not grown_up):
            return in_primary
        best = grown_up[0] if grown_up else max(linked, key=shares.__getitem__)
        if not grown_up and (shares[best] < shares[old] + _BETTER_BY or self._is_full(best)):
            return in_primary
        new_from_old = self.tracks.pop(best).from_primary
        self.tracks[old] = Track(Role.LINKED, np.eye(4))
        for track in self.tracks.values():
            track.rebase(new_from_old)
        self.primary = self.volumes[best]
        return new_from_old @ in_primary

    def _has_left_core(self, shares: dict[int, float]) -> bool:
        return shares.get(self._current, 1.0) < self._config.core_share

    def _is_full(self, index: int) -> bool:
        volume = self.volumes[index]
        has_grown = index in self._cores and volume.count > 1.5 * self._cores[index].blocks
        return has_grown and volume.nbytes > _LARGEST_SHARE_OF_BUDGET * self._budget_bytes

    def _needs_new_submap(self, shares: dict[int, float]) -> bool:
        """Not while an old one may yet take over: submaps grow with the scene, not with time."""
        if self.halt or self._with_role(Role.NEW):
            return False
        hopes = (shares.get(index, 1.0) for index in self.tracks if not self._is_full(index))
        hopeless = max(hopes, default=0.0) < self._config.core_share
        return self._is_full(self._current) or (self._has_left_core(shares) and hopeless)

    def _start_submap(self, map_from_camera: Transform, time_s: float) -> None:
        primary, new = self.volumes[self._current], self._start_volume(map_from_camera, time_s)
        index, into_new = len(self.volumes) - 1, inverse(new.map_from_volume)
        self.tracks[index] = Track(Role.NEW, into_new @ primary.map_from_volume)

    def _attempt_nearest(self, points: Array, map_from_camera: Transform) -> dict[int, float]:
        """Start tracking in the inactive submap with most of its core in view, if that is much."""
        shares = {
            index: self._cores[index].share(points, map_from_camera)
            for index in self._within_reach(map_from_camera)
            if self._may_attempt(index) and self._rests_until.get(index, 0) <= self._fused
        }
        best = max(shares, key=shares.__getitem__, default=None)
        if best is None or shares[best] < _ATTEMPT_SHARE:
            return {}
        self._start_attempt(best)
        return {best: shares[best]}

    def _may_attempt(self, index: int) -> bool:
        inactive = index not in self.tracks and self.volumes[index] is not self.primary
        return inactive and self.closes_loops and index in self._cores

    def _start_attempt(self, index: int) -> None:
        if len(self._with_role(Role.NEAR)) >= _MAX_ATTEMPTS_AT_ONCE:
            return
        volume, primary = self.volumes[index], self.volumes[self._current]
        from_primary = inverse(volume.map_from_volume) @ primary.map_from_volume
        self.tracks[index] = Track(Role.NEAR, from_primary)

    def _within_reach(self, map_from_camera: Transform) -> list[int]:
        """A submap's origin is where the camera was at its birth."""
        origins = np.reshape([volume.map_from_volume[:3, 3] for volume in self.volumes], (-1, 3))
        distances_m = np.linalg.norm(origins - map_from_camera[:3, 3], axis=1)
        return list(np.flatnonzero(distances_m < 2 * self._far_m).tolist())

    def proven_loops(self) -> list[ProvenLoop]:
        """Section 3.4 is left to the keyframe graph: a link that closes a loop becomes an edge."""
        proven, self._proven = self._proven, []
        return proven

    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """A ray cast of the primary submap, or of those most in view, over `background`."""
        self._poses_are_given = False
        return super().predict(background, map_from_camera, whole)

    def resume(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Go on in a submap that explains the view, and in no other."""
        super().resume(view, map_from_camera, time_s)
        self._dismiss_all()

    def _drop_newest(self) -> None:
        index = len(self.volumes) - 1
        if any(self.links.joins(other, index) for other in range(index)):
            return
        self._cores.pop(index, None)
        self._wholes.pop(index, None)
        self._rests_until.pop(index, None)
        super()._drop_newest()

    def _dismiss_all(self) -> None:
        for index in self._with_role(Role.NEW):
            self._fix_core(index)
        self.tracks.clear()

    def _near(self, view: View, map_from_camera: Transform) -> list[Volume]:
        points, shares = probes(view), {}
        for index in self._within_reach(map_from_camera):
            volume = self.volumes[index]
            if index not in self._wholes or self._wholes[index].blocks != len(volume.keys):
                self._wholes[index] = Extent(volume, len(volume.keys))
            shares[index] = self._wholes[index].share(points, map_from_camera)
        self._dismiss_all()
        shown = sorted(shares, key=shares.__getitem__, reverse=True)[:_MAX_SHOWN]
        return [self.volumes[index] for index in shown if shares[index]]

    def _spare_bytes(self) -> float:
        """The limit is one on what is in memory."""
        return self._budget_bytes - self.nbytes

    def sample_nodes(self) -> TimedPoints:
        """Where and when each submap was born."""
        origins = np.reshape([volume.map_from_volume[:3, 3] for volume in self.volumes], (-1, 3))
        return TimedPoints(origins, np.array([volume.born_s for volume in self.volumes]))

    def state(self) -> State:
        """A copy of all submaps and their links."""
        cores = [
            self._cores[index].blocks if index in self._cores else len(volume.keys)
            for index, volume in enumerate(self.volumes)
        ]
        own = {**nested(links=self.links.state()), "cores": np.array(cores, np.int64)}
        return {**super().state(), **own}

    def restore(self, state: State, time_s: float) -> None:
        """Take over the submaps of a state."""
        super().restore(state, time_s)
        self.links.restore(part(state, "links"), len(self.volumes))
        cores = checked(state, "cores", np.int64, len(self.volumes))
        require((cores >= 0).all(), "cores")
        for index, volume in enumerate(self.volumes):
            self._cores[index] = Extent(volume, int(cores[index]))
        self._loaded = len(self.volumes)

    def _facts(self) -> dict[str, Any]:
        swaps = {"swapped_out": self._residency.closings, "swapped_in": self._residency.openings}
        attempts = {outcome: self._outcomes[outcome] for outcome in ("proven", "dismissed")}
        return {**super()._facts(), **swaps, "links": len(self.links), "attempts": attempts}
