"""The nodes under a lifecycle manager, and their parameters while they run."""

import json

import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.launch.suite import NODES
from elasticfusion_ros.ros.topics import Topic


class TestManagedNodes:
    """Each test but the last leaves the nodes active."""

    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, shared_rig):
        rig = shared_rig
        rig.slam = rig.start("slam", autostart="false", wait_for_transform=60, map="absent")
        assert [rig.state(node) for node in NODES] == ["unconfigured"] * 3
        assert rig.status("mapping")["state"] == "unconfigured"
        assert not rig.node.count_subscribers(f"{rig.namespace}/depth/image")
        assert not rig.transition("mapping", "configure") and "absent" in rig.slam.log
        assert rig.set("mapping", "map", "") is None
        assert rig.set("mapping", "output", str(rig.folder / "out")) is None
        for step in ("configure", "activate"):
            assert all(rig.transition(node, step) for node in NODES)
        rig.begin()
        rig.assert_true(rig.drive("pose", 20))
        return rig

    def test_a_transition_that_the_state_lacks_is_refused(self, rig):
        assert not rig.transition("mapping", "configure")
        assert rig.state("mapping") == "active" and "autostart:=false" in rig.slam.log

    @pytest.mark.parametrize(("node", "topic"), [("odometry", "odom"), ("mapping", "pose")])
    def test_an_inactive_node_publishes_nothing(self, rig, node, topic):
        assert rig.transition(node, "deactivate")
        first_s = min(rig.send() for _ in range(3))
        assert rig.status(node)["state"] == rig.status(node)["state"] == "inactive"
        assert stamp_s(rig.heard[topic][-1]) < first_s
        assert rig.transition(node, "activate")
        rig.assert_true(rig.drive(topic, 5))

    def test_the_grid_follows_its_settings(self, rig):
        rig.listen(grid_messages.GRID)
        grids = rig.heard["map"]
        assert rig.wait_for(lambda: grids)[-1].info.resolution == pytest.approx(0.05)
        assert rig.set("mapping", "grid.resolution_m", 0.2) is None
        rig.wait_for(lambda: grids[-1].info.resolution == pytest.approx(0.2))

    def test_the_range_and_the_rate_follow_theirs(self, rig):
        spy = Topic(topics.TRACKED_FRAME.name, topics.TRACKED_FRAME.message_type, 30)
        rig.listen(spy)
        far_m = wire.decode(rig.drive(spy.name)).view.depth.max()
        assert rig.set("odometry", "input.max_depth_m", 0.9 * float(far_m)) is None
        assert rig.set("odometry", "mapping.fuse_interval_s", 0) is None
        assert wire.decode(rig.drive(spy.name, 4)).view.depth.max() < 0.91 * far_m
        assert stamp_s(rig.heard[spy.name][-1]) - stamp_s(rig.heard[spy.name][-2]) < 0.05
        assert rig.set("odometry", "input.max_depth_m", 6) is None

    def test_loops_can_be_turned_off_and_on(self, rig):
        rig.listen(topics.LOOP_REQUEST)
        requests = rig.heard[topics.LOOP_REQUEST.name]
        for enabled in (False, True):
            assert rig.set("mapping", "loops.enabled", enabled) is None
            rig.call("odometry/reset_odom")  # a camera that has to be found is always searched for
            rig.drive(until=lambda on=enabled: requests and requests[-1].closes_loops == on)
            rig.assert_true(rig.drive("pose", 5))

    @pytest.mark.parametrize(
        ("node", "name", "value", "reason"),
        [
            ("mapping", "mapping.model", "tsdf", "were built with 'mapping.model'"),
            ("mapping", "map_frame_id", "world", "while the node is unconfigured"),
            ("mapping", "preset", "fine", "set single settings"),
            ("mapping", "grid.min_height_m", 5.0, "less than max_height_m"),
            ("mapping", "grid.range_m", [1.0], "one value"),
            ("mapping", "cloud_max_points", 0, "above 0"),
            ("mapping", "publish_map_tf", "no", "give a bool"),
            ("mapping", "input.min_depth_m", 0.5, "in the node `odometry`"),
            ("odometry", "input.max_depth_m", 9.0, "the 6 m that it began with"),
        ],
    )
    def test_other_changes_are_refused_with_the_reason(self, rig, node, name, value, reason):
        assert reason in rig.set(node, name, value)

    def test_a_clean_up_saves_and_the_next_configuration_goes_on_from_that(self, rig):
        keyframes = rig.status("mapping")["keyframes"]
        for step in ("deactivate", "cleanup"):
            assert all(rig.transition(node, step) for node in NODES)
        report = json.loads((rig.folder / "out/report.json").read_text())
        assert str(report["keyframes"]) == keyframes
        rig.wait_for(lambda: not rig.node.count_publishers(f"{rig.namespace}/pose"))
        for step in ("configure", "activate"):
            assert all(rig.transition(node, step) for node in NODES)
        assert rig.status("mapping")["keyframes"] == keyframes
        rig.assert_true(rig.drive("pose", 5))

        assert rig.transition("mapping", "active_shutdown")
        assert rig.state("mapping") == "finalized"
        assert not (rig.folder / "out/restart.json").exists()
        assert rig.slam.stop() == 0
