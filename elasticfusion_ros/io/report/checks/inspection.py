"""All the checks, and what their measures mean. `benchmarks/verdict.py` tests these limits."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.io.report.checks.conventions import explain_poses
from elasticfusion_ros.io.report.checks.depth_shape import check_depth_shape
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.ghosts import find_ghosts
from elasticfusion_ros.io.report.checks.intrinsics import check_intrinsics
from elasticfusion_ros.io.report.checks.jumps import find_jumps
from elasticfusion_ros.io.report.checks.mounts import check_mounts
from elasticfusion_ros.io.report.checks.pairs import MIN_SHARED, Pairs, check_pairs
from elasticfusion_ros.io.report.checks.thumbnails import Indices, Thumbnails
from elasticfusion_ros.wording import Option

_MISFIT_M, _BROKEN_M = 0.1, 0.5  # in the worst pair
_MEAN_MISFIT_M, _BROKEN_MEAN_M = 0.013, 0.1
_PRIOR_PAIRS = 10  # that count as fitting, or one blurred view would decide the mean of a short run
_BROKEN_SHARE = 0.2  # of the pairs, that contradict themselves
_GHOST_SHARE = 0.25
_MARKED_KEYFRAMES = 12
_MEND_FIRST = "Mend the fault of the camera, which is the likely cause, and map again."
_REMEDY = (
    "Record that part again more slowly, with corners and texture in view, and return to mapped "
    f"places so that loops close. If it is so all along, check {Option.INTRINSICS}."
)


@dataclass(frozen=True, eq=False)
class Inspection:
    """What the checks found.

    Attributes:
        findings: Likely causes come before their effects.
        figures: The measures, as `verdict.checks` gives them.
        is_broken: Whether the map is past using.
        trouble: (n, 3), surface that is out of place.
    """

    findings: list[Finding] = field(default_factory=list)
    figures: dict[str, float] = field(default_factory=dict)
    is_broken: bool = False
    trouble: Array = field(default_factory=lambda: np.zeros((0, 3)))


def inspect(evidence: Evidence) -> Inspection:
    """Check the chosen map against its keyframes, and those against one another."""
    try:
        return _inspect(evidence) if evidence.keyframes else Inspection()
    except (MemoryError, np.linalg.LinAlgError) as error:  # its check must not cost the map
        message = f"The map could not be checked ({error!r}): look for doubled walls on its page."
        return Inspection([Finding(Cause.UNCHECKED, message)])


def _inspect(evidence: Evidence) -> Inspection:
    views = Thumbnails.of(evidence.keyframes)
    pairs = check_pairs(evidence, views)
    ghosts, ghost_share = find_ghosts(evidence, views)
    jumps = find_jumps(evidence, pairs)
    overlapping = max(int(np.count_nonzero(pairs.shared > MIN_SHARED)), 1)
    worst_m = float(pairs.misfit_m.max(initial=0))
    mean_m = float(pairs.misfit_m[pairs.shared > MIN_SHARED].sum() / (overlapping + _PRIOR_PAIRS))
    contradicting = _lasting(pairs.keyframes[pairs.contradicts])
    misplaced = _misplaced(pairs, worst_m, mean_m)

    signs = {
        f"views of one surface lie up to {100 * worst_m:.0f} cm apart": len(misplaced),
        f"in {len(contradicting)} pairs of views, one sees through the other": len(contradicting),
        f"{ghost_share:.0%} of the surface stands in free space": ghost_share > _GHOST_SHARE,
        f"the camera jumps in {len(jumps)} of its steps": len(jumps),
    }
    symptoms = "; ".join(text for text, is_seen in signs.items() if is_seen)
    figures = {
        "pairs": len(pairs.keyframes),
        "max_misfit_m": round(worst_m, 4),
        "mean_misfit_m": round(mean_m, 4),
        "contradicting_pairs": len(contradicting),
        "ghost_share": round(ghost_share, 4),
        "jumps": len(jumps),
    }
    own = np.arange(evidence.loaded, len(evidence.keyframes))
    cause = (
        (check_depth_shape(views, own) or check_intrinsics(evidence, views, pairs))
        if len(own)
        else None
    )
    causes = [cause] if cause else check_mounts(evidence, views, pairs)
    if not symptoms:
        return Inspection(causes, figures)

    troubled = np.concatenate([misplaced, contradicting])[:, 1]
    stamps = tuple(sorted({*(evidence.keyframes[each].stamp for each in troubled), *jumps}))
    if evidence.are_poses_given:
        remedy = explain_poses(evidence, views, pairs)
        text = f"The given poses disagree with the depth images: {symptoms}. {remedy}"
        finding = Finding(Cause.POSES, text, stamps)
    else:
        text = f"The map contradicts itself: {symptoms}. {_MEND_FIRST if causes else _REMEDY}"
        finding = Finding(Cause.INCONSISTENT, text, stamps)
    is_broken = worst_m > _BROKEN_M or mean_m > _BROKEN_MEAN_M
    is_broken |= len(contradicting) > _BROKEN_SHARE * overlapping
    is_broken |= cause is not None and cause.cause == Cause.DEPTH_SHAPE
    marked = list(dict.fromkeys(troubled.tolist()))[:_MARKED_KEYFRAMES]
    trouble = [transform_points(evidence.poses[each], views.surface(each)) for each in marked]
    return Inspection(
        [*causes, finding], figures, bool(is_broken), np.concatenate([ghosts, *trouble])
    )


def _misplaced(pairs: Pairs, worst_m: float, mean_m: float) -> Indices:
    """The pairs that are out of place, worst first: a few by much, or many by a little."""
    order = np.argsort(-pairs.misfit_m)
    limit_m = min(_MISFIT_M, worst_m / 2) if mean_m > _MEAN_MISFIT_M else _MISFIT_M
    return np.asarray(pairs.keyframes[order[pairs.misfit_m[order] > limit_m]])


def _lasting(pairs: Indices) -> Indices:
    """Those with a neighbour of two other keyframes. Someone close by spoils only one keyframe."""
    known, shifts = set(map(tuple, pairs.tolist())), list(product((-3, -2, -1, 1, 2, 3), repeat=2))
    is_lasting = [
        any((a + i, b + j) in known and a + i != b and b + j != a for i, j in shifts)
        for a, b in pairs.tolist()
    ]
    return np.asarray(pairs[np.array(is_lasting, bool)])
