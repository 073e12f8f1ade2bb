"""The grid is sent when it has changed, and as a patch where all who listen take one."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from dataclasses import replace

from std_msgs.msg import Header

from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.ros import grid_display
from elasticfusion_ros.ros.conversions.grid import GRID, grid_message
from elasticfusion_ros.ros.conversions.poses import time_message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic, take_waiting

MAP = replace(GRID, queue=10)


class Shown:
    """Each refresh has the next stamp, from 1."""

    def __init__(self, rig, node):
        self.cells, self.origin_m, self.stamp = np.zeros((4, 5), np.int8), (0.0, 0.0), 0
        self.rig, self.node = rig, node
        self.display = grid_display.GridDisplay(node, MAP, 1.0, self.build)

    def build(self):
        grid = OccupancyGrid(self.cells, 0.05, self.origin_m)
        return grid_message(Header(stamp=time_message(self.stamp)), grid)

    def refresh(self, outdated=True):
        self.stamp += 1
        self.display.out_of_date |= outdated
        self.display.refresh(at_once=True)

    def listen(self, topic, count):
        """Gives a function for the messages so far, by their stamps."""
        subscription, heard = topic.subscribe(self.node, print), {}
        (publisher,) = (each for each in self.node.publishers if each.topic == topic.name)
        self.rig.wait_for(lambda: publisher.get_subscription_count() == count)
        self.rig.wait_for(lambda: self.node.count_subscribers(topic.name) == count)

        def so_far():
            heard.update({each.header.stamp.sec: each for each in take_waiting(subscription)})
            return heard

        return so_far


@pytest.fixture
def shown(rig, monkeypatch):
    monkeypatch.setattr(grid_display, "_REPEAT_S", np.inf)
    node = SuiteNode("showing")
    yield Shown(rig, node)
    node.destroy_node()


def test_an_unchanged_grid_goes_out_only_for_a_new_listener_or_as_a_sign_of_life(
    rig, shown, monkeypatch
):
    early = shown.listen(MAP, 1)
    shown.refresh()
    shown.refresh()
    shown.cells[1, 2] = 100
    shown.refresh()
    shown.origin_m = 1.0, 0.0
    shown.refresh()
    shown.refresh()
    late = shown.listen(replace(MAP, latched=False), 2)
    shown.refresh()
    shown.refresh()
    monkeypatch.setattr(grid_display, "_REPEAT_S", 0)
    shown.refresh()
    rig.wait_for(lambda: 8 in early() and 8 in late())
    assert (list(early()), list(late())) == ([1, 3, 4, 6, 8], [6, 8])


def test_patches_stand_in_for_the_grid_while_every_listener_takes_them(rig, shown, monkeypatch):
    from map_msgs.msg import OccupancyGridUpdate

    wholes = shown.listen(MAP, 1)
    patches = shown.listen(Topic("map_updates", OccupancyGridUpdate, 10), 1)
    shown.refresh()
    shown.cells[1, 2] = 100
    shown.refresh()
    shown.cells[1, 2], shown.cells[2, 4] = 0, -1
    shown.refresh()
    rig.wait_for(lambda: 3 in patches())
    last = patches()[3]  # it holds the cell that changed back, too
    assert (last.x, last.y, last.width, last.height) == (2, 1, 3, 2)
    assert list(last.data) == [0, 0, 0, 0, 0, -1]

    with monkeypatch.context() as later:  # the map rests, and the latched grid catches up
        later.setattr(grid_display, "_REPEAT_S", 0)
        shown.refresh(outdated=False)
        shown.refresh(outdated=False)
    shown.cells = np.pad(shown.cells, 1)
    shown.refresh()
    shown.listen(replace(MAP, latched=False), 2)  # one that takes no patches
    shown.refresh()
    shown.cells[0, 0] = 100
    shown.refresh()
    rig.wait_for(lambda: 8 in wholes())
    assert (list(wholes()), list(patches())) == ([1, 4, 6, 7, 8], [2, 3])
    assert wholes()[4].data[2 * 5 + 4] == -1
