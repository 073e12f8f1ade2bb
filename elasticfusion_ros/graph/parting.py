"""Undoing what a merge has led to, once a camera has gone on from the other map's keyframes."""

import copy

import numpy as np

from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.edge import Edge, EdgeKind, drift, information_of
from elasticfusion_ros.graph.path import NO_SEGMENT
from elasticfusion_ros.graph.pose_graph import as_records, is_shortcut


def rechain(atlas: Atlas, merge: int) -> None:
    """Hang each piece of odometry on keyframes of its own side of an edge, if that was a merge.

    Otherwise its later frames, and the camera, would stay in the other map when the two part.
    """
    graph, earlier = atlas.graph, copy.copy(atlas.graph)
    earlier.set_edges(graph.edges[:merge])
    edges, sides, stretches = graph.edges.copy(), earlier.maps, atlas.path.stretches.copy()
    both = {sides[edges[end][merge]] for end in ("first", "second")}
    if len(both) == 1:
        return
    steps = (np.arange(len(edges)) > merge) & ~is_shortcut(edges) & ~edges["retracted"]
    parents = dict(zip(*(edges[end][steps].tolist() for end in ("second", "first")), strict=True))
    added = []
    owns: dict[int, np.void] = {}  # each segment's latest stretch on its own side
    for stretch in stretches:
        if (segment := int(stretch["segment"])) == NO_SEGMENT:
            continue
        keyframe, own = int(stretch["keyframe"]), owns.get(segment, stretch)
        if (parent := parents.pop(keyframe, None)) is not None:  # the camera has just made it
            sides[keyframe] = sides[parent]
            if own is not stretch and {sides[parent], sides[own["keyframe"]]} == both:
                step = own["keyframe_from_odom"] @ inverse(stretch["keyframe_from_odom"])
                ends = int(own["keyframe"]), keyframe
                added += [
                    as_records([Edge(*ends, step, information_of(drift(step)), EdgeKind.ODOMETRY)])
                ]
                edges["retracted"] |= steps & (edges["second"] == keyframe)
                sides[keyframe] = sides[own["keyframe"]]
        if {sides[keyframe], sides[own["keyframe"]]} == both:
            for name in ("keyframe", "keyframe_from_odom"):
                stretch[name] = own[name]
        owns[segment] = stretch
    graph.set_edges(np.concatenate([edges, *added]))
    atlas.path.stretches = stretches
    for reference in filter(None, (each.reference for each in atlas.robots)):
        own = owns[reference.pose.segment]
        if own["keyframe"] != reference.keyframe:
            reference.keyframe, reference.made_at = int(own["keyframe"]), None
            reference.keyframe_from_odom = own["keyframe_from_odom"].copy()
