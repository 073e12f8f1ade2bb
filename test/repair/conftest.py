"""Small maps of one room, by cameras that turn on the spot."""

from functools import cache

import pytest

from elasticfusion_ros import Config, Slam, merge_maps
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="session")
def room():
    return simulate("room", width=160)


@pytest.fixture(scope="session")
def filmed():
    """Every third frame between two."""

    @cache
    def filmed(start, end, width=160, scene="room"):
        return list(map(simulate(scene, width=width).frame, range(start, end, 3)))

    return filmed


@pytest.fixture(scope="session")
def saved(filmed, tmp_path_factory):
    @cache
    def saved(start, end, model="surfels", **camera):
        slam = Slam(Config(mapping={"model": model}, volume={"voxel_m": 0.04}))
        for frame in filmed(start, end, **camera):
            slam.process(frame)
        slam.save(file := tmp_path_factory.mktemp("maps") / f"{start}.efmap")
        return file

    return saved


@pytest.fixture(scope="session")
def halves(saved):
    return saved(0, 150), saved(60, 210, width=200)


@pytest.fixture(scope="session")
def whole(halves, tmp_path_factory):
    """The folder of the merged halves, and its report."""
    folder, before = tmp_path_factory.mktemp("whole"), [each.read_bytes() for each in halves]
    report = merge_maps(halves, folder)
    assert [each.read_bytes() for each in halves] == before
    return folder, report
