import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.geometry.transforms import inverse, separation


class Run:
    """A `Slam` that has seen the frames, whose true poses are given."""

    def __init__(self, frames, truth, **settings):
        self.slam = Slam(Config(compute={"threads": 1}, **settings))
        self.states = [self.slam.process(frame).state.value for frame in frames]
        poses = self.slam.trajectory().poses
        self.world_from_map = truth[0] @ inverse(poses[0])
        pairs = zip(self.world_from_map @ poses, truth, strict=True)
        self.errors_m = [separation(*pair)[0] for pair in pairs]
        self.worst_m = max(self.errors_m)

    @property
    def causes(self):
        return {each["cause"] for each in self.slam.report()["verdict"]["findings"]}


@pytest.fixture
def run():
    return Run
