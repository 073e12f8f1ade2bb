"""Merging and editing saved maps, from their files to an output folder."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.progress import Progress, silently
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.saved_maps import SavedMap, file_to_read, read_map, settings_of
from elasticfusion_ros.io.saved_maps.joining import is_alike, joined
from elasticfusion_ros.refine.rework import (
    Place,
    Rework,
    deliver,
    loader,
    relive,
    settings_for,
    work_through,
)
from elasticfusion_ros.repair.erasing import erased
from elasticfusion_ros.repair.linking import check_pair, link
from elasticfusion_ros.repair.matching import Matcher, drop_foreign_priors
from elasticfusion_ros.repair.mending import drop_loop, mend
from elasticfusion_ros.results import Results


def merge_maps(
    saved_maps: Iterable[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    config: Config | None = None,
    grid: bool = False,
    mesh: bool = False,
) -> dict[str, Any]:
    """Make one map of several, where they overlap, and write a run's files. Gives the report.

    Args:
        saved_maps: Two or more files, or output folders. They are only read. The first gives the
            frame, the model and the settings.
        output: Another folder.
        config: In place of those settings.
        grid, mesh: As for `Slam.export`.
    """
    paths = [saved_maps] if isinstance(saved_maps, str | PathLike) else list(saved_maps)
    check_several(paths)
    work = partial(merged, paths, settings_for(paths[0], config), silently)
    return deliver(work, paths, output, "merging", grid, mesh)


def edit_map(
    saved_map: str | PathLike[str],
    output: str | PathLike[str],
    *,
    drop_loops: Iterable[int] = (),
    links: Iterable[tuple[int, int]] = (),
    erase: Iterable[ArrayLike] = (),
    config: Config | None = None,
    grid: bool = False,
    mesh: bool = False,
) -> dict[str, Any]:
    """Correct a map by hand, and write a run's files. Gives the report.

    Args:
        saved_map: A map's file, or the output folder that holds it. It is only read.
        output: Another folder.
        drop_loops: The ids of wrong loops.
        links: Pairs of keyframes that show one place.
        erase: Boxes, each as x, y and z of two opposite corners, in the frame of `saved_map`.
        config: In place of the settings that the map was made with.
        grid, mesh: As for `Slam.export`.
    """
    edits = Edits.of(drop_loops, links, erase)
    work = partial(edited, saved_map, edits, settings_for(saved_map, config), silently)
    return deliver(work, [saved_map], output, "editing", grid, mesh)


@dataclass(frozen=True, eq=False)
class Repair(Rework):
    """A merged or an edited map."""

    facts: dict[str, Any]

    def account(self) -> dict[str, Any]:
        """What was done."""
        return {"repair": self.facts}


def check_several(paths: Sequence[Place]) -> None:
    """Refuse what is no list of different maps."""
    if len(paths) < 2:
        raise InputError("There is nothing to merge: give two maps or more.")
    files = [file_to_read(each).resolve() for each in paths]
    for file in files:
        if files.count(file) > 1:
            raise InputError(f"The map {file} is given twice: give each once.")


def merged(paths: Sequence[Place], config: Config, progress: Progress) -> Repair:
    """The maps in one file, and as far as they overlap, in one frame."""
    started = time.perf_counter()
    backend, starts, foreign = _side_by_side(paths, config, progress)
    atlas, pieces = backend.atlas, backend.atlas.graph.maps.copy()
    with progress(foreign, len(foreign), "Fusing") as counted:
        backend.fuse_afresh(counted, fully=True)
    matcher = Matcher(backend)
    work_through(progress, matcher.search(), len(pieces), "Searching for loops")
    work_through(progress, matcher.tie(), len(pieces), "Aligning")
    backend.closures.misled.clear()  # nothing was fused under a loop of this search
    mend(backend, pieces)
    groups = _groups([set(each.tolist()) for each in np.split(atlas.graph.maps, starts[1:])])
    inputs = [
        {"path": str(path), "keyframes": [start, end - 1], "is_joined": group == 0}
        for path, start, end, group in zip(
            paths, starts, [*starts[1:], len(pieces)], groups, strict=True
        )
    ]
    loops = sum(not each.retracted for each in backend.closures.lines)
    message = _describe_merge(list(map(str, paths)), groups, loops)
    relive(backend, time.perf_counter() - started)
    return Repair(backend, matcher.detector.counts(), {"message": message, "inputs": inputs})


def _side_by_side(
    paths: Sequence[Place], config: Config, progress: Progress
) -> tuple[Backend, list[int], list[int]]:
    """With each map's first keyframe, and the keyframes whose surface the model could not take."""

    def captured(path: Place, settings: Config) -> SavedMap:
        return _opened(path, settings, "merge").capture()

    whole, starts, foreign = captured(paths[0], config), [0], list[int]()
    with progress(paths[1:], len(paths) - 1, "Reading") as others:
        for path in others:
            threads = {"threads": config.compute.threads}
            more = captured(path, Config(**{**settings_of(path).model_dump(), "compute": threads}))
            starts.append(len(whole.arrays["graph/poses"]))
            if not is_alike(whole, more):
                foreign += range(starts[-1], starts[-1] + len(more.arrays["graph/poses"]))
            whole = joined(whole, more, config.mapping.active_window_s + 1)
    return loader(config)(whole), starts, foreign


def _groups(maps: list[set[int]]) -> list[int]:
    """For each input, the first that it is joined with, directly or through others."""
    groups = list(range(len(maps)))
    for one, own in enumerate(maps):
        for other in range(one):
            if own & maps[other]:
                kept, gone = sorted((groups[one], groups[other]))
                groups = [kept if each == gone else each for each in groups]
    return groups


def _describe_merge(names: list[str], groups: list[int], loops: int) -> str:
    members = [
        [name for name, own in zip(names, groups, strict=True) if own == group]
        for group in sorted(set(groups))
    ]
    if len(members) == 1:
        count = f"{loops} loop{'s' * (loops > 1)}"
        return f"Merged {len(names)} maps by {count}, in the frame of {names[0]}."
    apart = "; ".join(" with ".join(each) for each in members)
    return (
        f"Found no sure overlap between these, which stay separate maps in one file: {apart}. If "
        "two of their keyframes show one place, link them with `elasticfusion edit`."
    )


@dataclass(frozen=True, eq=False)
class Edits:
    """What a user wants changed."""

    loops: list[int]
    links: list[tuple[int, int]]
    boxes: list[Box]

    @classmethod
    def of(cls, loops: Any, links: Any, boxes: Any) -> "Edits":
        """`InputError` for what is malformed, or if there is nothing."""
        try:
            ids, pairs, corners = list(loops), [(one, other) for one, other in links], list(boxes)
            numbers = [*ids, *(each for pair in pairs for each in pair)]
        except (TypeError, ValueError):
            numbers = [None]
        if not all(isinstance(each, Integral) for each in numbers):
            raise InputError(
                "The edits are malformed: give a list of loop ids, a list of pairs of keyframe "
                "numbers, and a list of boxes."
            )
        if not (ids or pairs or corners):
            raise InputError("There is nothing to edit: name a loop to drop, a link or a box.")
        pairs = [(int(one), int(other)) for one, other in pairs]
        return cls(list(dict.fromkeys(map(int, ids))), pairs, list(map(Box.between, corners)))


def edited(path: Place, edits: Edits, config: Config, progress: Progress) -> Repair:
    """Boxes go first, while the map has the frame that they were measured in."""
    started, backend = time.perf_counter(), _opened(path, config, "edit")
    for edge in edits.loops:
        backend.closures.check_loop(edge)
    for pair in edits.links:
        check_pair(backend, pair)
    told = []
    if edits.boxes:
        main = Results(backend, earlier_sessions=True)
        told.append(_check_boxes(main, edits.boxes))
        backend = loader(config)(erased(backend, main.map, edits.boxes))
    atlas, pieces = backend.atlas, backend.atlas.graph.maps.copy()
    told += [drop_loop(backend, e) for e in edits.loops if not atlas.graph.edges["retracted"][e]]
    mend(backend, pieces)
    matcher, pieces = Matcher(backend), atlas.graph.maps.copy()
    for pair in edits.links:
        before = atlas.graph
        told.append(link(backend, pair))
        if before.maps[pair[0]] != before.maps[pair[1]]:
            drop_foreign_priors(atlas, before.poses)
    if not np.array_equal(pieces, atlas.graph.maps):
        work_through(progress, matcher.tie(), len(pieces), "Aligning")
    mend(backend, pieces)
    relive(backend, time.perf_counter() - started)
    return Repair(backend, matcher.detector.counts(), {"message": " ".join(told)})


def _check_boxes(results: Results, boxes: list[Box]) -> str:
    """Says how much they hold. A box beside the map is a mistake, and so is one round all of it."""
    positions = results.cloud().positions
    reach = Box(positions.min(axis=0, initial=np.inf), positions.max(axis=0, initial=-np.inf))
    for box in boxes:
        if (box.low_m > reach.high_m).any() or (box.high_m < reach.low_m).any():
            raise InputError(
                f"The box {_corners(box)} lies outside the map, which reaches {_corners(reach)}: "
                "give corners in that frame."
            )
    inside = np.any([box.holds(positions) for box in boxes], axis=0)
    if inside.all():
        raise InputError(
            f"That would erase the whole map, which reaches {_corners(reach)}: give a smaller box."
        )
    return f"Erased {inside.sum():,} points in {len(boxes)} box{'es' * (len(boxes) > 1)}."


def _corners(box: Box) -> str:
    low, high = (" ".join(f"{each:.2f}" for each in end) for end in (box.low_m, box.high_m))
    return f"from {low} to {high}"


def _opened(path: Place, config: Config, verb: str) -> Backend:
    backend = loader(config)(saved := read_map(path))
    if not backend.atlas.keyframes:
        raise InputError(f"Cannot {verb} {saved.origin}, which is empty: map the place again.")
    return backend
