"""A loop between two keyframes that a user names."""

from collections.abc import Iterator

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.features import match
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RefusedError, RelativePose
from elasticfusion_ros.loops.recognition import Match, Recogniser, Start
from elasticfusion_ros.refine.search import queries_of
from elasticfusion_ros.tracking.alignment.aligner import Aligner

_OTHER_PAIR = "choose two whose pictures show the same things from about the same side"
_REFUSALS = {
    "overlap": f"their views share too little; {_OTHER_PAIR}",
    "covariance": "their views leave the pose open, as a bare wall does; choose richer ones",
    "strain": (
        "their views fit, but the rest of the map cannot bend so far. If they are of one place, "
        "drop the wrong loop too, or raise loops.max_drift"
    ),
    "free_space": (
        "their views fit, but the keyframes round them then stand in each other's free space, as "
        "those of two places that only look alike do; choose another pair"
    ),
}
_NO_FIT = f"their views do not fit; {_OTHER_PAIR}"


def check_pair(backend: Backend, pair: tuple[int, int]) -> None:
    """`InputError` unless these are two keyframes of the map."""
    count = len(backend.atlas.keyframes)
    for each in pair:
        if not 0 <= each < count:
            raise InputError(f"There is no keyframe {each}: give 0 to {count - 1}.")
    if pair[0] == pair[1]:
        raise InputError(f"Keyframe {pair[0]} cannot be linked with itself: give two.")


def link(backend: Backend, pair: tuple[int, int]) -> str:
    """Align the two, put the loop into the graph, and say what came of it; or `InputError`."""
    atlas, (old, own) = backend.atlas, sorted(pair)
    merges, names = atlas.graph.maps[old] != atlas.graph.maps[own], "{} and {}".format(*pair)
    kind = ClosureKind.MERGE if merges else ClosureKind.GLOBAL
    try:
        fit, pose = _aligned(backend, old, own), queries_of(atlas, [own])[own].pose
        ends = RelativePose(old, fit.old_from_new), RelativePose(own, np.eye(4))
        backend.closures.insist(Loop(pose, *ends, fit.information, kind))
    except RefusedError as refusal:
        if str(refusal) == "not_needed":
            return f"Keyframes {names} are linked already."
        cause = _REFUSALS.get(str(refusal), _NO_FIT)
        raise InputError(f"Cannot link the keyframes {names}: {cause}.") from refusal
    line = backend.closures.lines[-1]
    effect = "joins two maps" if merges else f"corrects {100 * line.correction_m:.1f} cm"
    return f"Linked the keyframes {names} by loop {line.id}, which {effect}."


def _aligned(backend: Backend, old: int, own: int) -> Match:
    """From the first guess that passes a run's checks. Else the first guess's refusal is raised."""
    workers, config = Workers(backend.threads), backend.config
    aligners = Aligner(workers, config.tracking.colour_weight), Aligner(workers, 0.0)
    recogniser, refusals = Recogniser(config.loops, *aligners), []
    views = [backend.atlas.keyframes[each].view() for each in (old, own)]
    for guess, start in _guesses(backend, old, own):
        try:
            fit = recogniser.register(views[0], views[1], guess, start)
        except RefusedError as refusal:
            refusals.append(refusal)
            continue
        if fit.looks_alike or start is Start.FEATURES:  # any two corners of rooms fit in shape
            return fit
        refusals.append(RefusedError("colour"))
    raise refusals[0]


def _guesses(backend: Backend, old: int, own: int) -> Iterator[tuple[Transform, Start]]:
    """`own_from_old` by features, as the graph has it, and as if both were taken from one pose."""
    keyframes, graph = backend.atlas.keyframes, backend.atlas.graph
    if found := match(keyframes[own].features, keyframes[old].features):
        yield found[0], Start.FEATURES
    if graph.maps[old] == graph.maps[own]:
        yield inverse(graph.poses[own]) @ graph.poses[old], Start.AGREEMENT
    yield np.eye(4), Start.LIKENESS
