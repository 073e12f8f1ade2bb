from dataclasses import replace

import pytest

from elasticfusion_ros import Config, Slam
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
