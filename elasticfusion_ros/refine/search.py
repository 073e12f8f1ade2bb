"""Searches every keyframe for loops again, now that all are known and there is time."""

from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.edge import slack_m
from elasticfusion_ros.graph.loop import ClosureKind, Probe, Query, RelativePose
from elasticfusion_ros.loops.detector import LoopDetector


def search_loops(backend: Backend, detector: LoopDetector) -> Iterator[None]:
    """Yields once for each keyframe. A loop passes the checks that it would pass in a run.

    This finds drift that is beyond the joint adjustment's reach, and maps that overlap.
    """
    atlas, closures, path = backend.atlas, backend.closures, backend.atlas.path
    odometry = atlas.graph.poses
    clocks_s = [keyframe.clock_s for keyframe in atlas.keyframes]
    segments = path.stretches["segment"][path.ownership.stretch_at(clocks_s)]
    for index, keyframe in enumerate(atlas.keyframes):
        if index and segments[index] == segments[index - 1]:
            atlas.travelled_m += slack_m(inverse(odometry[index - 1]) @ odometry[index])
        when = keyframe.stamp, keyframe.clock_s, int(segments[index])
        pose = OdometryPose(*when, TrackingState.TRACKING, odometry[index], np.zeros((6, 6)))
        query = Query(pose, RelativePose(index, np.eye(4)), None, None, False, atlas.travelled_m)
        closures.review(index)
        seen = backend.scheduler.seen_by(
            Probe(query, keyframe, ClosureKind.MERGE), closures.doubted()
        )
        for loop in detector.search(seen):
            closures.add(loop)
        yield
    closures.misled.clear()  # all is fused afresh
