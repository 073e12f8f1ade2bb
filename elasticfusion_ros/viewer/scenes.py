"""What the window shows, taken from a back end or from an output folder."""

from pathlib import Path

import numpy as np

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.io.exports.export import MAP_FILE, SAVED_MAP_FILE, TRAJECTORY_FILE
from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.exports.thinning import spread, thinned
from elasticfusion_ros.io.saved_maps import SavedMap, read_map
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.results import Results
from elasticfusion_ros.viewer.messages import Scene

MAX_LIVE_POINTS, MAX_POINTS = 400_000, 3_000_000
_MAX_POSES = 5000
_DECIDE_WHAT_SHOWS = "active_window_s", "stable_confidence"


def scene_of(backend: Backend, max_points: int) -> Scene:
    """The back end's map as a scene. It only reads, so watching does not change a result."""
    results = Results(backend, backend.atlas.home)
    return _scene(backend, results, thinned(results.preview(max_points), max_points), None)


def read_scene(path: Path) -> Scene:
    """The scene of a saved map or an output folder; after localising, only its `map.ply`."""
    if not path.is_dir() or (path / SAVED_MAP_FILE).exists():
        backend = _as_it_was(read_map(path))
        results = Results(backend, backend.atlas.home, earlier_sessions=True)
        # The run wrote a deformable map's cloud with the seams closed.
        cloud = results.cloud() if backend.model.is_deformable else results.preview(MAX_POINTS)
        # With several maps, the folder's trajectory may be of another one.
        trajectory = None if backend.atlas.graph.maps.any() else _written_trajectory(path)
        return _scene(backend, results, thinned(cloud, MAX_POINTS), trajectory)
    if not (path / MAP_FILE).exists():
        raise InputError(f"{path} holds no map: give the folder that a run wrote to.")
    cloud = thinned(read_ply(path / MAP_FILE), MAX_POINTS)
    trajectory = _written_trajectory(path) or Trajectory(np.zeros(0), np.zeros((0, 4, 4)))
    return Scene(cloud, _fewer(trajectory), None, np.zeros((0, 3)), np.zeros((0, 2, 3)))


def _scene(backend: Backend, results: Results, cloud: Cloud, path: Trajectory | None) -> Scene:
    return Scene(
        cloud,
        _fewer(path or results.trajectory()),
        backend.camera,
        backend.layout.part(results.map).own(backend.model.sample_nodes()).positions,
        np.reshape([light.bounds for light in results.lights()], (-1, 2, 3)),
    )


def _written_trajectory(folder: Path) -> Trajectory | None:
    file = folder / TRAJECTORY_FILE
    return read_trajectory(file) if file.is_file() and file.stat().st_size else None


def _as_it_was(saved: SavedMap) -> Backend:
    """The saved map, with the surfels stable and active that were so when its session ended."""
    try:
        own = saved.description["settings"]["mapping"]
        mapping = {name: own[name] for name in (*_DECIDE_WHAT_SHOWS, "model")}
        config = Config(mapping=mapping, compute={"backend": "cpu"})
    except (ConfigError, KeyError, TypeError):
        config = Config(compute={"backend": "cpu"})
    workers = Workers(1)
    return Backend(config, workers, Devices(config, workers), saved, ages=False)


def _fewer(trajectory: Trajectory) -> Trajectory:
    kept = spread(len(trajectory), _MAX_POSES)
    return Trajectory(trajectory.stamps[kept], trajectory.poses[kept])
