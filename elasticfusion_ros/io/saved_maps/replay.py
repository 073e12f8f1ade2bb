"""Adds a crashed session's journal to its autosave."""

import logging
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.state import State, checked, checked_records, nested, part, require
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.keyframe import keyframes_from_state, keyframes_state
from elasticfusion_ros.graph.path import FRAME, STRETCH
from elasticfusion_ros.io.saved_maps.blanks import blank_keyframe
from elasticfusion_ros.io.saved_maps.container import read_arrays

_log = logging.getLogger(__name__)
JOURNAL_FOLDER, JOURNAL_ENDING = "journal", ".efpart"
MARK = "journal"  # in an autosave's description: how the names of its journal's files begin


def graph_name(mark: str) -> str:
    """The file with the latest poses and edges."""
    return f"{mark}_graph{JOURNAL_ENDING}"


def piece_name(mark: str, first: int) -> str:
    """The file with the keyframes from this one on."""
    return f"{mark}_{first:07d}{JOURNAL_ENDING}"


def replay(autosave: State, folder: Path, mark: str, camera: Camera) -> State:
    """The map with all that can be read of its journal. Damage there is logged, not raised.

    The dense map is still that of the autosave. Lost keyframes become blank ones of this camera.
    """
    file = folder / JOURNAL_FOLDER / graph_name(mark)
    if not file.exists():
        return autosave
    try:
        return _joined(autosave, read_part(file), file.parent, mark, camera)
    except InputError as cause:
        _log.warning("Cannot use %s: %s. The map is that of the last autosave.", file, cause)
        return autosave


def _joined(autosave: State, graph: State, folder: Path, mark: str, camera: Camera) -> State:
    keyframes = keyframes_from_state(part(autosave, "keyframes"))
    standing = checked(autosave, "graph/standing", np.float64, len(keyframes), 4, 4)
    frames = [checked_records(autosave, "path/frames", FRAME)]
    poses = checked(graph, "graph/poses", np.float64, None, 4, 4)
    stretches = checked_records(graph, "path/stretches", STRETCH)
    require(len(poses) >= len(keyframes), "poses")
    lost = 0
    while (first := len(keyframes)) < len(poses):
        try:
            piece = read_part(folder / piece_name(mark, first))
            more = keyframes_from_state(part(piece, "keyframes"))
            require(len(more) > 0, "clocks_s")
            frames.append(checked_records(piece, "path/frames", FRAME))
        except InputError:
            made_s = stretches["start_s"][stretches["keyframe"] >= first]
            more, lost = [blank_keyframe(camera, 0, made_s.min(initial=np.inf))], lost + 1
        keyframes += more[: len(poses) - first]
    frames.append(checked_records(graph, "path/frames", FRAME))
    joined = {
        **autosave,
        **graph,
        **nested(keyframes=keyframes_state(keyframes)),
        "path/frames": np.concatenate(frames),
        "graph/standing": np.concatenate([standing, poses[len(standing) :]]),
    }
    Atlas(Mode.MAPPING, 0.0).restore(joined)  # so that a bad journal cannot cost the autosave
    if lost:
        _log.warning("%s is damaged: what %d keyframes saw is lost.", folder, lost)
    return joined


def read_part(file: Path, lazily: bool = False) -> State:
    """A file of the journal. `InputError` gives the cause alone."""
    try:
        with file.open("rb") as stream:
            return read_arrays(stream, lazily=lazily)
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})") from error
