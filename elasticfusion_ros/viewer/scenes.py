"""What the window shows, taken from a mapper or from an output folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.models import preview_of
from elasticfusion_ros.recordings import read_trajectory
from elasticfusion_ros.results.export import MAP_FILE, SAVED_MAP_FILE, TRAJECTORY_FILE
from elasticfusion_ros.results.ply import read_ply
from elasticfusion_ros.results.thinning import spread, thinned
from elasticfusion_ros.saving import as_it_was, read_map
from elasticfusion_ros.viewer.messages import Scene

MOST_LIVE_POINTS, MOST_POINTS = 400_000, 3_000_000
_MOST_POSES = 5000


def scene_of(mapper: Mapper, most_points: int) -> Scene:
    """It leaves the mapper as it is, so watching a run does not change its result."""
    return Scene(
        thinned(preview_of(mapper.model, most_points), most_points),
        _fewer(mapper.path.trajectory()),
        mapper.camera,
        mapper.model.sample_nodes().positions,
        np.reshape([light.bounds for light in mapper.lighting.lights], (-1, 2, 3)),
    )


def read_scene(path: Path) -> Scene:
    """From a saved map or an output folder. That of a localising run has only a `map.ply`."""
    if not path.is_dir() or (path / SAVED_MAP_FILE).exists():
        mapper = as_it_was(read_map(path))
        scene = scene_of(mapper, MOST_POINTS)
        saved = mapper.path.state()
        trajectory = Trajectory(saved["stamps"], saved["poses"])
    elif (path / MAP_FILE).exists():
        cloud = thinned(read_ply(path / MAP_FILE), MOST_POINTS)
        trajectory = Trajectory(np.zeros(0), np.zeros((0, 4, 4)))
        scene = Scene(cloud, trajectory, None, np.zeros((0, 3)), np.zeros((0, 2, 3)))
    else:
        raise InputError(f"{path} holds no map: give the folder that a run wrote to.")
    if (file := path / TRAJECTORY_FILE).is_file() and file.stat().st_size:
        trajectory = read_trajectory(file)
    return replace(scene, trajectory=_fewer(trajectory))


def _fewer(trajectory: Trajectory) -> Trajectory:
    kept = spread(len(trajectory), _MOST_POSES)
    return Trajectory(trajectory.stamps[kept], trajectory.poses[kept])
