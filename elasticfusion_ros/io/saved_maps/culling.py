"""Drops what earlier sessions have left twice, so that a map grows with its area and not its age.

It renumbers keyframes and edges, so it is done only before a session that goes on mapping.
"""

import logging
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.state import checked_poses, nested
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.keyframe import keyframes_state
from elasticfusion_ros.graph.pose_graph import Records
from elasticfusion_ros.graph.renewal import Indices, find_heirs, inherited_edges, sessions_of
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.saved_maps.journal import FRAMES_PER_KEYFRAME
from elasticfusion_ros.io.saved_maps.saved_map import SavedMap, unusable
from elasticfusion_ros.io.saved_maps.sessions import Session, read_sessions, with_rows
from elasticfusion_ros.wording import template_of

_log = logging.getLogger(__name__)


def culled(saved: SavedMap) -> SavedMap:
    """The map without the keyframes that others stand for. Every pose and surface stays put."""
    atlas, arrays = Atlas(Mode.MAPPING, 0.0), saved.arrays
    try:
        atlas.restore(arrays)
        standing = checked_poses(arrays, "graph/standing", len(atlas.keyframes))
        frames, stretches = arrays["path/frames"], arrays["path/stretches"].copy()
        sessions = with_rows(read_sessions(saved.description), len(frames))
    except InputError as cause:
        raise unusable(saved.origin, template_of(cause)) from cause
    graph, clocks_s = atlas.graph, arrays["keyframes/clocks_s"]
    if not saved.description.get("sessions"):  # an earlier release's map opens whole
        return saved
    # After a crash the last keyframes have yet to be fused, and any may have lost its images.
    if saved.unfused or not len(frames) or not all(k.depth_m.any() for k in atlas.keyframes):
        return saved
    firsts = [rows.start for _, rows in sessions]
    heirs = find_heirs(atlas.keyframes, graph, sessions_of(atlas.keyframes, frames, firsts))
    stays = heirs == np.arange(len(heirs))
    numbers = (np.cumsum(stays) - 1)[heirs]
    edges, old_ids = inherited_edges(graph.edges, heirs, graph.poses)
    edges["first"], edges["second"] = numbers[edges["first"]], numbers[edges["second"]]
    priors = graph.priors[stays[graph.priors["keyframe"]]]
    priors["keyframe"] = numbers[priors["keyframe"]]
    owners = stretches["keyframe"]
    heir_from_own, passed = np.linalg.inv(graph.poses[heirs]) @ graph.poses, ~stays[owners]
    from_odom = stretches["keyframe_from_odom"]
    from_odom[passed] = heir_from_own[owners[passed]] @ from_odom[passed]
    stretches["keyframe"] = numbers[owners]
    kept_sessions, frames = _thinned(sessions, frames, clocks_s[stays])
    if stays.all() and len(frames) == len(arrays["path/frames"]):
        return saved
    _log.debug("Of the loaded map's %d keyframes, %d are still needed.", len(stays), stays.sum())
    keyframes = [atlas.keyframes[index] for index in np.flatnonzero(stays)]
    arrays = {
        **arrays,
        **nested(keyframes=keyframes_state(keyframes)),
        **nested(path={"frames": frames, "stretches": stretches}),
        **nested(graph={"poses": graph.poses[stays], "edges": edges, "priors": priors}),
        "graph/standing": standing[stays],
        "graph/on_floor": arrays["graph/on_floor"][stays],
        "graph/home": np.array(numbers[arrays["graph/home"]], np.int64),
    }
    records = [_renumbered(each, old_ids).described() for each in kept_sessions]
    return replace(saved, description={**saved.description, "sessions": records}, arrays=arrays)


def _thinned(
    sessions: list[tuple[Session, range]], frames: Records, keyframe_clocks_s: np.ndarray
) -> tuple[list[Session], Records]:
    """Once the path outgrows the keyframes, a session keeps frames in proportion to its own."""
    if len(frames) <= FRAMES_PER_KEYFRAME * len(keyframe_clocks_s):
        return [session for session, _ in sessions], frames
    kept, parts = [], [frames[:0]]
    for session, rows in sessions:
        own = frames[rows.start : rows.stop]
        stays = np.isin(own["clock_s"], keyframe_clocks_s)
        if not (made := int(stays.sum())):
            continue
        stays[spread(len(own), FRAMES_PER_KEYFRAME * made)] = True
        gaps: dict[str, list[float]] = {} if stays.all() else {"lost": [], "degenerate": []}
        kept.append(session.model_copy(update={"first": sum(map(len, parts)), **gaps}))
        parts.append(own[stays])
    return kept, np.concatenate(parts)


def _renumbered(session: Session, old_ids: Indices) -> Session:
    """A closure's id is the row of its edge, and it goes with that."""
    ids = {old: new for new, old in enumerate(old_ids.tolist())}
    closures = [replace(each, id=ids[each.id]) for each in session.closures if each.id in ids]
    return session.model_copy(update={"closures": closures})
