"""When the loop detector is given something to search for, and what."""

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.core.geometry.transforms import Transform, separation
from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.free_space import CONTRADICTS, conflict
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import (
    ClosureKind,
    Expectation,
    ModelViews,
    Probe,
    Query,
    RelativePose,
    Snapshot,
)
from elasticfusion_ros.graph.pose_graph import Mask

_EAGER_S = 1.0  # after a break, every frame is searched for so long
_HURRIED_S = 0.15  # frames that come sooner after one another share a keyframe's work
_MOST_DELAY_S = 0.25
_HINT_RADIUS_M, _HINT_LIFETIME_S = 2.5, 10.0
_YOUNG_KEYFRAMES = 3  # recognising a map with no more counts as a relocalisation
_STRAYED_M = 1.0  # how far a localising camera may drift while it is off the map
_CHECK_EVERY_M, _CONFLICTS_IN_A_ROW = 0.35, 3


class Scheduler:
    """At home each new keyframe is searched for; elsewhere, a view now and then as well."""

    def __init__(self, config: LoopsConfig, atlas: Atlas) -> None:
        self.config, self._atlas = config, atlas
        self._probe: Probe | None = None  # that waits for the detector
        self._held: Probe | None = None  # for the next frame, since its own has made a keyframe
        self._offered_s, self._is_corrected, self._was_spared = -np.inf, False, False
        self.is_busy = False  # whether the frame just offered should leave what can wait to others
        self._segment, self._segment_s, self._probed_s = -1, 0.0, -np.inf
        self._hint: Transform | None = None  # until a frame brings its pose in odometry
        self._hinted_s = -np.inf
        self._checked_at: Transform = np.eye(4)
        self._conflicts = 0

    def hint(self, map_from_camera: Transform) -> None:
        """Search near this pose of the lead for a while. The present one stands unless found."""
        self._hint = map_from_camera

    def offer(
        self, frame: TrackedFrame, is_keyframe: bool, is_explained: bool, is_spared: bool = False
    ) -> None:
        """Make a probe of a frame if one is due.

        `is_explained` says that it fits the map, and `is_spared` that it was not fused in full.
        """
        atlas, pose = self._atlas, frame.pose
        is_hurried, self._offered_s = pose.clock_s - self._offered_s < _HURRIED_S, pose.clock_s
        # After a spared frame another is likely soon, and it has room for a probe and more.
        has_work = is_keyframe or self._is_corrected or self._held is not None or self._was_spared
        self.is_busy, self._was_spared = is_hurried and has_work and not is_spared, is_spared
        self._probe, self._held, self._is_corrected = self._held or self._probe, None, False
        if pose.segment != self._segment:
            self._segment, self._segment_s = pose.segment, pose.clock_s
        is_hinted = self._follow_hint(frame)
        is_apart = not atlas.is_home and atlas.mode is Mode.MAPPING
        is_eager = atlas.reference is None or (
            is_apart and pose.clock_s - self._segment_s < _EAGER_S
        )
        is_unsure = is_apart or not is_explained
        is_due = is_unsure and pose.clock_s - self._probed_s >= self.config.interval_s
        if not (is_keyframe or is_eager or is_due or is_hinted):
            return
        self._probed_s, own = pose.clock_s, atlas.relative(pose)
        made = atlas.keyframes[-1] if is_keyframe else None
        if made and not atlas.guides(pose):
            own = RelativePose(len(atlas.keyframes) - 1, np.eye(4))
        keyframe = made or Keyframe.of(frame.view, pose.stamp, pose.clock_s)
        if atlas.mode is Mode.LOCALISATION and own:
            atlas.robot.strayed = Expectation(own, pose.odom_from_camera, _STRAYED_M)
            self._doubt_pose(keyframe, own.in_map(atlas.graph.poses), own.keyframe)
            own = None
        size = np.count_nonzero(atlas.graph.maps == atlas.graph.maps[own.keyframe]) if own else 0
        kind = ClosureKind.MERGE if size > _YOUNG_KEYFRAMES else ClosureKind.RELOCALISATION
        probe = Probe(self.query(pose, own), keyframe, kind)
        if is_hurried and made and atlas.is_home:
            self._held = probe
        else:
            self._probe = probe

    def note_correction(self) -> None:
        """The graph has been solved, which makes the frame that is offered next a busy one."""
        self._is_corrected = True

    def is_local_due(self, waited_s: float) -> bool:
        """Whether the frame just offered is to be searched for a local loop, so long after one."""
        return not 0 <= waited_s < self.config.interval_s + _MOST_DELAY_S * self.is_busy

    def query(self, pose: OdometryPose, own: RelativePose | None) -> Query:
        """A pose, with what is known of the camera's place."""
        robot = self._atlas.robot
        is_first = not robot.breaks and robot.strayed is None
        return Query(pose, own, robot.hint, robot.strayed, is_first, self._atlas.travelled_m)

    def snapshot(self, views: ModelViews | None, doubted: Mask) -> Snapshot | None:
        """The waiting probe and these views, if there is either."""
        probe, self._probe = self._probe, None
        return self.seen_by(probe, doubted, views) if probe or views else None

    def seen_by(
        self, probe: Probe | None, doubted: Mask, views: ModelViews | None = None
    ) -> Snapshot:
        """The graph as it is now, for a search."""
        atlas, graph = self._atlas, self._atlas.graph
        slack_m = np.full(len(graph.poses), np.inf)
        if probe and probe.query.own:
            slack_m = graph.slack_m(probe.query.own.keyframe, doubted)
        levelled = np.isin(graph.maps, [m for m, level in atlas.levels.items() if level.has_floor])
        breaks = (
            b for b in atlas.robot.breaks if graph.maps[b.before.keyframe] != graph.maps[b.after]
        )
        return Snapshot(graph.poses, graph.maps, slack_m, levelled, tuple(breaks), probe, views)

    def _follow_hint(self, frame: TrackedFrame) -> bool:
        """Whether a hint is in force."""
        if self._hint is not None:
            mount = frame.pose.lead_from_camera
            hint = self._hint if mount is None else self._hint @ mount
            self._atlas.expect(hint, frame.pose, _HINT_RADIUS_M)
            self._hint, self._hinted_s = None, frame.pose.clock_s
        if frame.pose.clock_s - self._hinted_s > _HINT_LIFETIME_S:
            self._atlas.robot.hint = None
        return self._atlas.robot.hint is not None

    def _doubt_pose(self, keyframe: Keyframe, pose: Transform, reference: int) -> None:
        """A localising camera that goes on seeing through the map is in another place."""
        atlas, gone = self._atlas, separation(self._checked_at, pose)
        if gone[0] < _CHECK_EVERY_M:  # while it stands still, a passer-by would look the same
            return
        among = atlas.graph.maps == atlas.graph.maps[reference]
        share = conflict(keyframe, pose, atlas.keyframes, atlas.graph.poses, among) or 0
        is_next = gone[0] < 4 * _CHECK_EVERY_M
        self._checked_at = pose
        self._conflicts = self._conflicts * is_next + 1 if share > CONTRADICTS else 0
        if self._conflicts >= _CONFLICTS_IN_A_ROW:
            atlas.lose(keyframe.clock_s)
            atlas.robot.strayed = None
