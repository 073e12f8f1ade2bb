"""Format 1, which has poses but no graph, as format 2. The dense map's arrays stay as they are."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, inverse
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.edge import Edge, EdgeKind, drift, information_of
from elasticfusion_ros.graph.keyframe import Keyframe, keyframes_from_state
from elasticfusion_ros.graph.nearness import keyframe_distances
from elasticfusion_ros.graph.path import FRAME, STRETCH
from elasticfusion_ros.graph.pose_graph import EDGE, as_records
from elasticfusion_ros.io.saved_maps.blanks import blank_keyframe

_ANCHORS, _TIES_PER_CLOSURE, _FERNS = 8, 8, 500
_Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Runs:
    """Sessions. Those of one island have their poses in one frame."""

    starts_s: Array
    islands: NDArray[np.int64]

    def at(self, clocks_s: Any) -> NDArray[np.intp]:
        return np.asarray(np.searchsorted(self.starts_s[1:], clocks_s, side="right"))

    def island_at(self, clocks_s: Any) -> NDArray[np.int64]:
        return np.asarray(self.islands[self.at(clocks_s)])


def migrate(old: State, camera: Camera) -> State:
    """Nothing moves. `InputError` if the arrays are malformed.

    Where the path strays from the old keyframes, it gets blank ones of this camera.
    """
    mapper = part(old, "mapper")
    clock_s = float(checked(mapper, "clock_s", np.float64))
    runs = _runs(mapper, clock_s)
    frames = _frames(part(mapper, "path"), runs)
    places, keyframes = _places(part(old, "loops/places"), frames, runs)
    visits = np.concatenate([places, frames])
    if not len(visits) and checked(mapper, "model/fused", np.int64):
        visits = np.array([(0, 0, 0, np.eye(4))], FRAME)  # every surface needs an owner
    visits = visits[np.argsort(visits["clock_s"], kind="stable")]

    atlas = Atlas(Mode.MAPPING, 0.0)
    made, stretches = _walk(visits, places, runs)
    blanks = [
        blank_keyframe(camera, each["stamp"], each["clock_s"]) for each in made[len(places) :]
    ]
    # Elsewhere, a lower index means an earlier keyframe.
    order = np.argsort(made["clock_s"], kind="stable")
    stretches["keyframe"] = np.argsort(order)[stretches["keyframe"]]
    keyframes += blanks
    atlas.keyframes += [keyframes[index] for index in order]
    atlas.graph.poses = made["odom_from_camera"][order]
    atlas.path.stretches = stretches
    atlas.clock_s = float(visits["clock_s"].max(initial=clock_s))
    _connect(atlas, runs.island_at(made["clock_s"][order]), _tied_times(old))
    return {
        **atlas.state(),
        "path/frames": frames,
        "graph/standing": atlas.graph.poses.copy(),
        **nested(scans=_scans(part(mapper, "glimpses"), visits)),
        **nested(lights=part(mapper, "lights"), model=part(mapper, "model")),
    }


def _runs(mapper: State, clock_s: float) -> _Runs:
    starts_s = checked(mapper, "run_starts_s", np.float64, None)
    islands = checked(mapper, "run_islands", np.int64, len(starts_s))
    require(len(starts_s) > 0 and (np.diff([*starts_s, clock_s]) >= 0).all(), "run_starts_s")
    require(((islands >= 0) & (islands <= np.arange(len(islands)))).all(), "run_islands")
    return _Runs(starts_s, islands)


def _poses(state: State, count: int | None) -> Array:
    poses = checked(state, "poses", np.float64, count, 4, 4)
    turns = poses[:, :3, :3]
    require((np.abs(turns) < 2).all() and (np.abs(poses) < 1e9).all(), "poses")
    require(np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-2), "poses")
    require(np.allclose(np.linalg.det(poses), 1, atol=1e-2), "poses")
    return poses


def _records(stamps: Array, clocks_s: Array, poses: Array, runs: _Runs) -> NDArray[Any]:
    """Each run is a segment, and the old map's frame serves as that of its odometry."""
    records = np.zeros(len(stamps), FRAME)
    records["stamp"], records["clock_s"] = stamps, clocks_s
    records["segment"], records["odom_from_camera"] = runs.at(clocks_s), poses
    return records


def _frames(path: State, runs: _Runs) -> NDArray[Any]:
    stamps = checked(path, "stamps", np.float64, None)
    anchors = checked(path, "anchors", np.float64, None, _ANCHORS, 4)
    stretches = checked(path, "stretches", np.int64, len(stamps))
    require(((stretches >= 0) & (stretches <= len(anchors))).all(), "stretches")
    clocks_s = checked(path, "clocks_s", np.float64, len(stamps))
    return _records(stamps, clocks_s, _poses(path, len(stamps)), runs)


def _places(
    places: State, frames: NDArray[Any], runs: _Runs
) -> tuple[NDArray[Any], list[Keyframe]]:
    """The old keyframes, which had no stamps: where and when they were made, and their images."""
    stamps = clocks_s = checked(places, "clocks_s", np.float64, None)
    checked(places, "codes", np.uint8, len(clocks_s), _FERNS)
    if len(frames):
        stamps = frames["stamp"][KDTree(frames["clock_s"][:, None]).query(clocks_s[:, None])[1]]
    keyframes = keyframes_from_state({**places, "stamps": stamps})
    return _records(stamps, clocks_s, _poses(places, len(clocks_s)), runs), keyframes


def _walk(
    visits: NDArray[Any], places: NDArray[Any], runs: _Runs
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Refer the path to keyframes. Gives the places and further keyframes, and the stretches."""
    made, stretches, current, run = places, {}, 0, -1
    born = {clock_s: index for index, clock_s in enumerate(places["clock_s"].tolist())}
    for visit in visits:
        clock_s, pose, poses = visit["clock_s"], visit["odom_from_camera"], made["odom_from_camera"]
        starts_run, run = visit["segment"] != run, int(visit["segment"])
        if clock_s in born:
            current = born[clock_s]
        elif not starts_run and keyframe_distances(poses[current, None], pose)[0] < 1:
            continue
        else:
            usable = runs.island_at(made["clock_s"]) == runs.islands[run]
            distances = np.where(usable, keyframe_distances(poses, pose), np.inf)
            if distances.min(initial=np.inf) < 1:
                current = int(distances.argmin())
            else:
                current, made = len(made), np.append(made, visit)
        start_s = min(runs.starts_s[run], clock_s) if starts_run else clock_s
        stretches[start_s] = start_s, run, current, inverse(made["odom_from_camera"][current])
    return made, np.array(list(stretches.values()), STRETCH)


def _tied_times(old: State) -> Array:
    """For each closure, when the two surfaces that it joined were born."""
    ties = checked(old, "loops/ties", np.float64, None, 2, 4)
    require(len(ties) % _TIES_PER_CLOSURE == 0, "ties")
    return np.sort(ties[:, :, 3].reshape(-1, _TIES_PER_CLOSURE, 2), axis=1)[
        :, _TIES_PER_CLOSURE // 2
    ]


def _connect(atlas: Atlas, islands: NDArray[np.int64], tied_s: Array) -> None:
    """Edges that hold the poses as they are, and make each island one map."""
    graph, stretches = atlas.graph, atlas.path.stretches
    known: set[_Pair] = set()

    def edges(pairs: Any, kind: EdgeKind) -> Iterator[NDArray[Any]]:
        for first, second in np.sort(pairs, axis=1).tolist():
            is_new = first != second and (first, second) not in known
            if is_new and islands[first] == islands[second]:
                known.add((first, second))
                step = inverse(graph.poses[first]) @ graph.poses[second]
                yield as_records([Edge(first, second, step, information_of(drift(step)), kind)])

    def add(pairs: Any, kind: EdgeKind) -> None:
        graph.set_edges(np.concatenate([graph.edges, *edges(pairs, kind)], dtype=EDGE))

    if not atlas.keyframes:
        return
    owners, goes_on = stretches["keyframe"], np.diff(stretches["segment"]) == 0
    add(np.column_stack([owners[:-1], owners[1:]])[goes_on], EdgeKind.ODOMETRY)
    add(atlas.path.ownership.at(tied_s), EdgeKind.TRACKING)
    # Where one run recognised another was not kept, so they are joined where they come nearest.
    for island in np.unique(islands):
        members = np.flatnonzero(islands == island)
        while (apart := graph.maps[members] != graph.maps[members[0]]).any():
            here, there = members[~apart], members[apart]
            gaps, nearest = KDTree(_sites(graph.poses[here])).query(_sites(graph.poses[there]))
            add([[here[nearest[gaps.argmin()]], there[gaps.argmin()]]], EdgeKind.ODOMETRY)


def _scans(glimpses: State, visits: NDArray[Any]) -> State:
    """Glimpses had no time: each gets that of the visit nearest to it. Early maps have none."""
    if not glimpses:
        return {}
    poses = _poses(glimpses, None)
    checked(glimpses, "anchors", np.float64, len(poses), _ANCHORS, 4)
    require(len(visits) > 0 or not len(poses), "poses")
    nearest = KDTree(_sites(visits["odom_from_camera"])).query(_sites(poses))[1]
    kept = {name: array for name, array in glimpses.items() if name != "anchors"}
    return {**kept, "born_s": visits["clock_s"][nearest]}


def _sites(poses: Array) -> Array:
    """Each camera's direction of view and position, as one point."""
    return poses[:, :3, 2:].reshape(-1, 6)
