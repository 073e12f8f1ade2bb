"""The two ends of the link between the nodes, with every message through its wire format."""

import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros import Slam
from elasticfusion_ros.exchange.loops import Closure, ClosureKind
from elasticfusion_ros.nodes import light_link, wire
from elasticfusion_ros.nodes.light_link import Batch, Batcher, Estimate, Teller


class Pair:
    """A run whose estimator answers only when it is told to."""

    def __init__(self, config):
        self.slam, self.teller = Slam(config), Teller(config.lights)
        self.slam._estimator = None
        self.batcher = Batcher(self.slam._mapper)
        self.open = self.batcher.batch()

    def map(self, frames):
        for frame in frames:
            self.slam.process(frame)
            self.batcher.collect()
            self.open = self.open or self.batcher.batch()

    def catch_up(self):
        batches = []
        while self.open:
            batches.append(wire.decode(Batch, wire.encode(self.open)))
            self.batcher.hear(wire.decode(Estimate, wire.encode(self.teller.count(batches[-1]))))
            self.open = self.batcher.batch()
        return batches


def entries(lights):
    return [light.as_json() for light in lights]


def test_a_slow_estimator_misses_neither_a_ray_nor_a_closure(showroom, lit, shove):
    pair = Pair(lit)
    pair.map(showroom.frames[:60])
    mapper = pair.slam._mapper
    pose = mapper._latest.pose
    moved = shove.matrix @ mapper.map_from_odom @ pose.odom_from_camera
    closure = Closure(ClosureKind.LOCAL, mapper.revision, pose, moved, 0, shove.deformation)
    assert mapper.apply(closure)
    pair.map(showroom.frames[60:])  # in which the lamps are out of view
    assert pair.slam.lights() == []

    batches = pair.catch_up()
    rays = sum(len(each.origins) for batch in batches for each in batch.reflections)
    assert rays == pair.slam.report()["lights"]["rays"]
    showroom.assert_lamps(batches[-1].known, pair.slam.trajectory().poses[0])
    assert entries(batches[-1].known) == entries(pair.slam.lights())


@pytest.mark.parametrize("fault", ["restart", "overflow"])
def test_lost_votes_start_afresh_and_the_lights_are_kept(slam, showroom, lit, monkeypatch, fault):
    pair = Pair(lit)
    pair.map(showroom.frames[:4])
    pair.catch_up()
    pair.slam._mapper.lighting.found, old_grid = tuple(slam.lights()), pair.teller.estimator.grid
    if fault == "restart":
        pair.teller = Teller(lit.lights)
    else:
        monkeypatch.setattr(light_link, "_LONGEST_QUEUE", 2)
        pair.open = pair.batcher.batch()
    pair.map(showroom.frames[4:12])
    batches = pair.catch_up()
    assert [batch.follows is None for batch in batches] == [False, True]
    assert pair.teller.estimator.grid is not old_grid

    pair.map(showroom.frames[12:14])
    pair.catch_up()
    assert entries(pair.slam.lights()) == entries(slam.lights()) != []


def test_the_answer_for_another_map_is_ignored(slam, lit):
    old, new = Pair(lit), Pair(lit)
    new.batcher.hear(old.teller.count(old.open))
    assert new.batcher.waiting
