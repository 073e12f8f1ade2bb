"""Whether keyframes that see the same surface agree on where it is.

Noise and people make two views differ, but no rigid motion takes that away. So a pair is out of
place only if another relative pose fits it clearly better, or if it contradicts itself outright.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from elasticfusion_ros.core.features import match
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.keyframe import VISIT_S
from elasticfusion_ros.graph.pose_graph import Mask
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.overlap import align, compare, displacement_m
from elasticfusion_ros.io.report.checks.thumbnails import Indices, Thumbnails
from elasticfusion_ros.loops.index import KeyframeIndex

MIN_SHARED = 0.06
_AHEAD_M, _APART_M = 2.0, 3.0  # views are compared by the point ahead and by their direction
_AGES = 3, 10  # in keyframes: each meets its nearest among those that are at least so much older
_PAIRS_AT_ONCE = 128
_CLEAR_GAIN, FITS = 0.15, 0.7  # shares of the shared points
_CONTRADICTS = 0.5
_ALIKE, _CLEAR_LIKENESS_GAIN = 0.7, 0.4
_MIN_MATCHES, _MAX_MATCHED_PAIRS = 15, 40
_INDEXED_KEYFRAMES, _TWIN_WITHIN_M = 150, 2.5
_TWIN_MATCHES, _TWIN_SHARED = 40, 0.25
_AROUND_M, _SOUND_SHARE = 2.5, 0.33


@dataclass(frozen=True, eq=False)
class Pairs:
    """One row for each pair that was compared."""

    keyframes: Indices  # the earlier, then the later
    is_step: NDArray[np.bool_]  # odometry went from the one to the other
    shared: Array  # the share of their points that both had in view
    misfit_m: Array  # how far the surface or the camera is out of place; 0 if nothing fits better
    contradicts: NDArray[np.bool_]  # most of it stands where the other saw free space
    is_borne_out: NDArray[np.bool_]  # by depth and texture both
    fitted: Array  # `earlier_from_later`, as the images have it
    fit: Array  # the share of the shared points that agree at that pose


def check_pairs(evidence: Evidence, views: Thumbnails) -> Pairs:
    """Hold each keyframe of the chosen map against those before it that it should overlap."""
    neighbours = _neighbours(evidence)
    twins = [each for each in _look_alikes(evidence) if each not in neighbours]
    pairs = np.array([*sorted(neighbours), *twins], np.intp).reshape(-1, 2)
    is_twin = np.arange(len(pairs)) >= len(neighbours)
    is_step = evidence.parents[pairs[:, 1]] == pairs[:, 0]
    mapped = relative_poses(evidence.poses, pairs)
    now, fitted, misfit_m = compare(views, pairs, mapped), mapped.copy(), np.zeros(len(pairs))
    fit = now.fit

    loose = np.flatnonzero((now.shared > MIN_SHARED) & (now.fit < 1 - _CLEAR_GAIN))
    for some in np.array_split(loose, len(loose) // _PAIRS_AT_ONCE + 1) if len(loose) else ():
        fitted[some] = align(views, pairs[some], mapped[some])
        then = compare(views, pairs[some], fitted[some])
        is_better = (then.fit > np.maximum(now.fit[some] + _CLEAR_GAIN, FITS)) & (
            then.agreeing > np.maximum(now.agreeing[some], MIN_SHARED)
        )
        is_better &= ~(then.likeness < now.likeness[some] - _CLEAR_GAIN)
        moved_m = displacement_m(views, pairs[some], mapped[some], fitted[some], across_only=True)
        misfit_m[some], fit[some] = is_better * moved_m, then.fit

    # Surfaces cannot show a slide along themselves, nor where a view belongs that overlaps nothing.
    is_apart = now.agreeing < MIN_SHARED
    likeness = np.where(is_apart, 0, now.likeness)
    is_suspect = (likeness < 1 - _CLEAR_LIKENESS_GAIN) | (now.fit < FITS)
    suspects = np.flatnonzero(is_suspect & (is_step | is_twin | ~is_apart))
    urgency = is_step - np.nan_to_num(likeness, nan=2) * now.fit
    for row in suspects[np.argsort(-urgency[suspects], kind="stable")][:_MAX_MATCHED_PAIRS]:
        one = pairs[row : row + 1]
        needs = (_TWIN_MATCHES, _TWIN_SHARED) if is_twin[row] else (_MIN_MATCHES, MIN_SHARED)
        if (pose := _by_features(evidence, views, one, needs[0])) is None:
            continue
        then = compare(views, one, pose)
        gains = then.likeness[0] - likeness[row], then.fit[0] - now.fit[row]
        is_sound = then.fit[0] > FITS and then.shared[0] > needs[1] and then.likeness[0] > _ALIKE
        if is_sound and (
            gains[0] > _CLEAR_LIKENESS_GAIN or (gains[0] > 0 and gains[1] > _CLEAR_GAIN)
        ):
            fitted[row], fit[row] = pose[0], then.fit[0]
            misfit_m[row] = displacement_m(views, one, mapped[row], pose, across_only=False)[0]
            misfit_m[row] = max(misfit_m[row], np.linalg.norm((pose[0] - mapped[row])[:3, 3]))

    # Depth alone bears out nothing: a bare corner looks the same after a quarter turn.
    is_borne_out = (now.fit > FITS) & (likeness > _ALIKE) & (misfit_m == 0)
    contradicts = (now.seen_through > _CONTRADICTS * now.shared) & (now.shared > MIN_SHARED)
    is_sound = (now.fit > FITS) & ~(likeness < _ALIKE) & (misfit_m == 0)
    is_moved = _is_furniture(evidence, pairs, now.shared > MIN_SHARED, is_sound)
    misfit_m[is_moved], contradicts[is_moved] = 0, False
    return Pairs(pairs, is_step, now.shared, misfit_m, contradicts, is_borne_out, fitted, fit)


def _is_furniture(evidence: Evidence, pairs: Indices, overlaps: Mask, is_sound: Mask) -> Mask:
    """The pairs of two visits that disagree where many around them agree: something was moved."""
    clocks_s = np.array([each.clock_s for each in evidence.keyframes])
    is_across = (np.ptp(evidence.sessions[pairs], axis=1) > 0) | (
        np.ptp(clocks_s[pairs], axis=1) > VISIT_S
    )
    doubted, witnesses = is_across & ~is_sound, is_across & overlaps
    later, sessions = evidence.poses[pairs[:, 1], :3, 3], evidence.sessions[pairs[:, 1]]
    is_around = cdist(later[doubted], later[witnesses]) < _AROUND_M
    is_around &= sessions[doubted, None] == sessions[witnesses]
    doubted[doubted] = (is_around & is_sound[witnesses]).sum(1) > _SOUND_SHARE * is_around.sum(1)
    return np.asarray(doubted)


def relative_poses(poses: Array, pairs: Indices) -> Array:
    """`first_from_second` for each pair."""
    return np.asarray(np.linalg.inv(poses[pairs[:, 0]]) @ poses[pairs[:, 1]])


def _neighbours(evidence: Evidence) -> set[tuple[int, int]]:
    """The last two steps of odometry to each keyframe, and older keyframes that look its way."""
    members, parents = evidence.members, np.append(evidence.parents, -1)
    pairs = [
        zip(each, members, strict=True) for each in (parents[members], parents[parents[members]])
    ]
    poses = evidence.poses[members]
    ahead = _AHEAD_M * poses[:, :3, 2]
    places = np.hstack([poses[:, :3, 3] + ahead, ahead / 2])
    distances_m = cdist(places, places)
    for age in _AGES:
        distances_m[~np.tri(len(members), k=-age, dtype=bool)] = np.inf
        is_near = distances_m.min(axis=1) < _APART_M
        pairs.append(
            zip(members[distances_m.argmin(axis=1)][is_near], members[is_near], strict=True)
        )
    return {(int(old), int(new)) for each in pairs for old, new in each if old >= 0}


def _look_alikes(evidence: Evidence) -> list[tuple[int, int]]:
    """For each keyframe, the older one that looks most like it from about the same spot.

    Such a pair may be the two copies of a doubled room. Rooms that are built alike lie further
    apart.
    """
    members = evidence.members[spread(len(evidence.members), _INDEXED_KEYFRAMES)]
    keyframes, positions = [evidence.keyframes[i] for i in members], evidence.poses[members, :3, 3]
    is_near = np.tril(cdist(positions, positions) < _TWIN_WITHIN_M, -1)
    index, found = KeyframeIndex(), []
    index.catch_up(keyframes)
    for row, keyframe in enumerate(keyframes):
        if is_near[row].any() and (votes := index.votes(keyframe) * is_near[row]).any():
            found.append((-votes.max(), int(members[votes.argmax()]), int(members[row])))
    return [(old, new) for _, old, new in sorted(found)]


def _by_features(
    evidence: Evidence, views: Thumbnails, pair: Indices, min_matches: int
) -> Array | None:
    """The pose that matched corners give, refined by depth."""
    matched = match(*(evidence.keyframes[each].features for each in pair[0]))
    return align(views, pair, matched[0][None]) if matched and matched[1] >= min_matches else None
