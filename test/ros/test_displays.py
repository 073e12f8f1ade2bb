"""The grid is sent when it has changed, and is always whole."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from dataclasses import replace

from std_msgs.msg import Header

from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.conversions.grid import GRID, grid_message, is_same_grid
from elasticfusion_ros.ros.conversions.poses import time_message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import take_waiting


def test_an_unchanged_grid_goes_out_only_for_a_new_listener_or_as_a_sign_of_life(rig, monkeypatch):
    node, cells = SuiteNode("showing"), np.zeros((4, 5), np.int8)
    shown = {"origin_m": (0.0, 0.0), "stamp": 0}

    def build():
        grid = OccupancyGrid(cells, 0.05, shown["origin_m"])
        return grid_message(Header(stamp=time_message(shown["stamp"])), grid)

    def refresh(**changes):
        shown.update(changes, stamp=shown["stamp"] + 1)
        display.out_of_date = True
        display.refresh(at_once=True)

    def listen(topic, count):
        subscription, heard = topic.subscribe(node, print), []
        rig.wait_for(lambda: display._publisher.get_subscription_count() == count)
        return lambda: heard.extend(m.header.stamp.sec for m in take_waiting(subscription)) or heard

    monkeypatch.setattr(displays, "_REPEAT_S", np.inf)
    display = displays.Display(node, topic := replace(GRID, queue=10), 1.0, build, is_same_grid)
    try:
        early = listen(topic, 1)
        refresh()
        refresh()
        cells[1, 2] = 100
        refresh()
        refresh(origin_m=(1.0, 0.0))
        refresh()
        late = listen(replace(topic, latched=False), 2)
        refresh()
        refresh()
        monkeypatch.setattr(displays, "_REPEAT_S", 0)
        refresh()
        rig.wait_for(lambda: 8 in early() and 8 in late())
        assert (early(), late()) == ([1, 3, 4, 6, 8], [6, 8])
    finally:
        node.destroy_node()
