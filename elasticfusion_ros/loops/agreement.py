"""Waiting until matches agree: one view of a door cannot tell it from the next door."""

from dataclasses import dataclass, replace

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.closures import LARGE_DEG, LARGE_M
from elasticfusion_ros.graph.loop import Loop, Probe, RefusedError, Snapshot

_AGREE_M, _AGREE_DEG, _AGREE_SHARE = 0.1, 4.0, 0.05  # and a share of the way between two matches
_RIVAL_M = 0.8
_FORGOTTEN_PROBES, _FRESH_PROBES = 12, 3
_JUST_STARTED_M = 1.0
# How far the camera must go with matches agreeing. A turn of 30 degrees counts as a metre.
_WITHIN_DRIFT_M, _EXPECTED_M, _UNEXPECTED_M = 0.7, 1.5, 4.0
_DEG_PER_M = 30.0


@dataclass
class Hypothesis:
    """Matches that put the camera in one place."""

    first: OdometryPose
    loop: Loop  # the latest
    is_distinct: bool  # whether any of them could hardly be of another place
    span_m: float = 0.0
    idle: int = 0  # probes since the latest

    def camera(self, pose: OdometryPose, poses: Array) -> Transform:
        """Where it puts the camera at a later pose of odometry."""
        since = inverse(self.loop.pose.odom_from_camera) @ pose.odom_from_camera
        return self.loop.old.in_map(poses) @ since


class Agreement:
    """The places where the camera may be."""

    def __init__(self, views_to_confirm: int) -> None:
        self.hypotheses: list[Hypothesis] = []
        self._views_to_confirm = views_to_confirm

    def next_probe(self, probe: Probe, seen: Snapshot) -> None:
        """Forget what is stale, and what the graph has come to hold."""
        for each in self.hypotheses:
            each.idle += 1
        self.hypotheses = [
            each
            for each in self.hypotheses
            if each.loop.pose.segment == probe.pose.segment
            and each.idle < _FORGOTTEN_PROBES
            and not is_small(
                each.loop.old.keyframe, each.camera(probe.pose, seen.poses), probe, seen
            )
        ]

    def add(self, loop: Loop, is_distinct: bool, seen: Snapshot) -> None:
        """Take in a verified match."""
        for each in self.hypotheses:
            if self.agrees(each, loop.pose, loop.old.keyframe, loop.old.in_map(seen.poses), seen):
                if each.idle:
                    gone = separation(each.first.odom_from_camera, loop.pose.odom_from_camera)
                    each.span_m = max(each.span_m, gone[0] + gone[1] / _DEG_PER_M)
                    each.loop, each.idle = replace(loop, support=each.loop.support + 1), 0
                each.is_distinct |= is_distinct
                return
        self.hypotheses.append(Hypothesis(loop.pose, loop, is_distinct))

    @staticmethod
    def agrees(
        each: Hypothesis, pose: OdometryPose, keyframe: int, camera: Transform, seen: Snapshot
    ) -> bool:
        """Whether a pose in a keyframe's map is the one that a hypothesis expects."""
        way_m = separation(each.loop.pose.odom_from_camera, pose.odom_from_camera)[0]
        gap_m, gap_deg = separation(each.camera(pose, seen.poses), camera)
        same_map = seen.maps[keyframe] == seen.maps[each.loop.old.keyframe]
        return bool(same_map and gap_m < _AGREE_M + _AGREE_SHARE * way_m and gap_deg < _AGREE_DEG)

    def verdict(self, probe: Probe, seen: Snapshot) -> Loop:
        """The loop that has just been confirmed, or `RefusedError`."""
        best = max((h for h in self.hypotheses if not h.idle), key=lambda h: h.loop.support)
        if best.loop.support < self._views_to_confirm or best.span_m < _span_m(best, probe, seen):
            raise RefusedError("unconfirmed")
        camera, its_map = best.camera(probe.pose, seen.poses), seen.maps[best.loop.old.keyframe]
        for rival in self.hypotheses:
            is_alive = rival.idle < _FRESH_PROBES and 3 * rival.loop.support > best.loop.support
            gap_m = separation(camera, rival.camera(probe.pose, seen.poses))[0]
            if is_alive and seen.maps[rival.loop.old.keyframe] == its_map and gap_m > _RIVAL_M:
                raise RefusedError("ambiguous")
        return best.loop


def is_small(keyframe: int, camera: Transform, probe: Probe, seen: Snapshot) -> bool:
    """Whether a pose in a keyframe's map is too near the camera's own to be another place."""
    if probe.own is None or seen.maps[keyframe] != seen.maps[probe.own.keyframe]:
        return False
    gap_m, gap_deg = separation(probe.own.in_map(seen.poses), camera)
    return gap_m < LARGE_M and gap_deg < LARGE_DEG


def is_expected(keyframe: int, camera: Transform, probe: Probe, seen: Snapshot) -> bool:
    """Whether a pose in a keyframe's map fits the hint, or the place where the camera was lost."""
    expected = probe.expectation
    if expected is None or seen.maps[keyframe] != seen.maps[expected.where.keyframe]:
        return False
    then = camera @ inverse(probe.pose.odom_from_camera) @ expected.odom_from_camera
    gap = then[:3, 3] - expected.where.in_map(seen.poses)[:3, 3]
    return bool(np.linalg.norm(gap) < expected.radius_m)


def _span_m(best: Hypothesis, probe: Probe, seen: Snapshot) -> float:
    """The less that is known of the camera's place beforehand, the longer matches must agree."""
    keyframe, expected = best.loop.old.keyframe, probe.expectation
    if expected and is_expected(keyframe, best.camera(probe.pose, seen.poses), probe, seen):
        return 0.0 if expected.is_hint or best.is_distinct else _EXPECTED_M
    if probe.own and seen.maps[keyframe] == seen.maps[probe.own.keyframe]:
        return _WITHIN_DRIFT_M
    if expected is None:  # a session has started in a loaded map, and a robot waits for its pose
        return 0.0 if probe.travelled_m < _JUST_STARTED_M or best.is_distinct else _EXPECTED_M
    return _EXPECTED_M if best.is_distinct else _UNEXPECTED_M
