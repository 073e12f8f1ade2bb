"""The two ends of the link between the nodes, with every message through its wire format."""

from dataclasses import replace

import pytest

pytest.importorskip("rclpy")

from rig import sent

from elasticfusion_ros import Slam
from elasticfusion_ros.ros import light_link
from elasticfusion_ros.ros.light_link import LightClient, LightServer
from elasticfusion_ros.simulation import simulate


class Pair:
    """A run whose estimator answers only when it is told to."""

    def __init__(self, config):
        self.slam, self.server = Slam(config), LightServer(config.lights)
        self.slam.pipeline._estimator = None
        self.client = LightClient(self.slam.backend)
        self.open = self.client.batch()

    def map(self, frames):
        for frame in frames:
            self.slam.process(frame)
            self.slam.pipeline.at_rest()
            self.client.collect()
            self.open = self.open or self.client.batch()

    def catch_up(self):
        batches = []
        while self.open:
            batches.append(sent(self.open))
            self.client.receive(sent(self.server.count(batches[-1])))
            self.open = self.client.batch()
        return batches


def entries(lights):
    return [light.as_json() for light in lights]


def test_a_slow_estimator_misses_neither_a_ray_nor_a_closure(showroom, lit, shove, correct):
    pair = Pair(lit)
    pair.map(showroom.frames[:60])
    correct(pair.slam, shove.matrix)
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
    pair.slam.backend.lighting.found, old_grid = tuple(slam.lights()), pair.server.estimator.grid
    if fault == "restart":
        pair.server = LightServer(lit.lights)
    else:
        monkeypatch.setattr(light_link, "_MAX_QUEUE", 2)
        pair.open = pair.client.batch()
    pair.map(showroom.frames[4:12])
    batches = pair.catch_up()
    assert [batch.follows is None for batch in batches] == [False, True]
    assert pair.server.estimator.grid is not old_grid

    pair.map(showroom.frames[12:14])
    pair.catch_up()
    assert entries(pair.slam.lights()) == entries(slam.lights()) != []


def test_only_the_home_maps_lights_are_shown(slam, showroom, lit):
    pair = Pair(lit)
    pair.map(showroom.frames[:15])
    blind = replace(showroom.frames[0], depth=0 * showroom.frames[0].depth)
    frames = [blind] * 10 + [simulate("corridor", width=240).frame(0)] * 3
    pair.map(replace(frame, stamp=1.5 + index / 10) for index, frame in enumerate(frames))
    pair.catch_up()
    backend, lamp = pair.slam.backend, slam.lights()[0]
    assert backend.atlas.is_away
    backend.lighting.found = replace(lamp, born_s=0.1), replace(lamp, born_s=backend.atlas.clock_s)
    assert [light.born_s for light in pair.client.batch().known] == [0.1]


def test_the_answer_for_another_map_is_ignored(slam, lit):
    old, new = Pair(lit), Pair(lit)
    new.client.receive(old.server.count(old.open))
    assert new.client.waiting
