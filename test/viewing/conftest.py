from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.graph.loop import ClosureKind, Loop, RelativePose
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="session")
def turn():
    room = simulate("room", width=160)
    return [room.frame(index) for index in range(0, len(room), 3)], room.ground_truth


@pytest.fixture(scope="session")
def mapped(turn):
    """A turn round a room, with three blind frames on the way and a loop at the end."""
    slam = Slam(Config(mapping={"active_window_s": 5.05}, volume={"voxel_m": 0.04}))
    for index, frame in enumerate(turn[0]):
        slam.process(replace(frame, depth=frame.depth * (not 50 <= index < 53)))
    return slam


@pytest.fixture(scope="session")
def results(mapped, turn, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    mapped.export(folder, grid=True, mesh=True, ground_truth=turn[1])
    return folder


@pytest.fixture(scope="session")
def split(turn):
    """Half a room, ten blind frames and a corridor, which a false loop joins for a moment."""
    slam, corridor = Slam(), simulate("corridor", width=160)
    blind = [replace(frame, depth=0 * frame.depth) for frame in turn[0][:10]]
    for index, frame in enumerate([*turn[0][:60], *blind, *map(corridor.frame, range(0, 90, 3))]):
        slam.process(replace(frame, stamp=index / 10))
    backend, pose = slam.backend, slam.backend.last_prediction[0].pose
    above = RelativePose(1, from_twist(np.array([0, -20.0, 0, 0, 0, 0])))
    assert backend.add(
        [Loop(pose, above, backend.atlas.relative(pose), np.eye(6), ClosureKind.MERGE)]
    )
    backend.closures.retract(backend.closures.lines[-1].id)
    slam.process(replace(corridor.frame(90), stamp=10.0))
    backend.catch_up()
    return slam
