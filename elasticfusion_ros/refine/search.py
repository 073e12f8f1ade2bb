"""Searches keyframes for loops again, now that all are known and there is time."""

from collections.abc import Iterator, Sequence

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.edge import slack_m
from elasticfusion_ros.graph.loop import ClosureKind, Probe, Query, RelativePose, Snapshot
from elasticfusion_ros.loops.detector import LoopDetector


def queries_of(atlas: Atlas, order: Sequence[int]) -> dict[int, Query]:
    """Those of a camera that goes through these keyframes, with the graph for its odometry."""
    odometry, path, queries = atlas.graph.poses, atlas.path, {}
    clocks_s = [keyframe.clock_s for keyframe in atlas.keyframes]
    segments = path.stretches["segment"][path.ownership.stretch_at(clocks_s)]
    travelled_m = atlas.travelled_m
    for index in order:
        if index and segments[index] == segments[index - 1]:
            travelled_m += slack_m(inverse(odometry[index - 1]) @ odometry[index])
        when = atlas.keyframes[index].stamp, clocks_s[index], int(segments[index])
        pose = OdometryPose(*when, TrackingState.TRACKING, odometry[index], np.zeros((6, 6)))
        queries[index] = Query(pose, RelativePose(index, np.eye(4)), None, None, False, travelled_m)
    return queries


def arrive(backend: Backend, index: int, query: Query) -> Snapshot:
    """That camera comes to a keyframe, which tries the loops on probation and is to be searched."""
    backend.atlas.travelled_m = query.travelled_m
    backend.closures.review(index)
    probe = Probe(query, backend.atlas.keyframes[index], ClosureKind.MERGE)
    return backend.scheduler.seen_by(probe, backend.closures.doubted())


def search_loops(backend: Backend, detector: LoopDetector) -> Iterator[None]:
    """Yields once for each keyframe. A loop passes the checks that it would pass in a run.

    This finds drift that is beyond the joint adjustment's reach, and maps that overlap.
    """
    for index, query in queries_of(backend.atlas, range(len(backend.atlas.keyframes))).items():
        for loop in detector.search(arrive(backend, index, query)):
            backend.closures.add(loop)
        yield
    backend.closures.misled.clear()  # all is fused afresh
