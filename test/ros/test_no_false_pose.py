"""A pose in `map` is true or absent, and every topic shows the home map alone."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.srv import LoadMap, SaveMap
from geometry_msgs.msg import PoseWithCovarianceStamped
from rig import covered, messages_of
from sensor_msgs_py import point_cloud2

from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.conversions.poses import pose_message
from elasticfusion_ros.simulation import simulate

OK, WARN = 0, 1


def given_out(rig):
    """How many poses and links from `map` have been heard."""
    rig.status("mapping")  # by when those on their way have arrived
    links = [link for message in rig.heard["/tf"] for link in message.transforms]
    return len(rig.heard["pose"]), sum(link.header.frame_id == "map" for link in links)


def show_corridor(rig, count):
    for frame in map(simulate("corridor", width=320).frame, range(count)):
        rig.step(lambda _, frame=frame: messages_of(frame))


def hint(rig, off_m):
    times = rig.mapping.log.count("Searching near")
    pose = pose_message(rig.truth(rig.heard["odom"][-1]))
    pose.position.x += off_m
    message = PoseWithCovarianceStamped()
    message.pose.pose = pose
    rig.wait_for(
        lambda: rig.mapping.log.count("Searching near") > times,
        lambda: rig.publish("initialpose", message),
        pause_s=0.2,
    )
    rig.catch_up("mapping")


def points_of(marker):
    return np.reshape([(point.x, point.y, point.z) for point in marker.points], (-1, 3))


class TestWithAMappedRoom:
    @pytest.fixture(scope="class")
    @classmethod
    def mapped(cls, shared_rig):
        rig = shared_rig
        rig.mapping = rig.start("mapping")
        rig.start("loop_closure"), rig.start("odometry", wait_for_transform=60)
        rig.begin()
        rig.drive("pose", 60)
        rig.file = str(rig.folder / "room.efmap")
        assert rig.call("mapping/save_map", SaveMap, path=rig.file).success
        return rig

    @staticmethod
    def load(rig, mode):
        rig.call("odometry/reset_odom")
        rig.call(f"mapping/set_mode_{mode}")
        assert rig.call("mapping/load_map", LoadMap, path=rig.file).success
        return rig

    def test_a_robot_that_is_carried_off_maps_on_without_a_pose_until_it_is_back(self, mapped):
        rig = self.load(mapped, "mapping")
        rig.assert_true(rig.drive("pose", 5))
        before, home = given_out(rig), rig.status("mapping")
        assert home["maps"] == "1"
        for _ in range(20):
            rig.step(covered)
        show_corridor(rig, 30)
        away = rig.status("mapping")
        assert given_out(rig) == before
        assert (away["level"], away["maps"], away["located"]) == (WARN, "2", "False")
        assert "not merged" in away["message"] and int(away["surfels"]) > int(home["surfels"])

        shown = displays.CLOUD, displays.PATH, displays.GRAPH, displays.DEFORMATION_GRAPH
        rig.listen(*shown)
        cloud, path, graph, nodes = (
            rig.wait_for(lambda topic=topic: rig.heard[topic.name])[-1] for topic in shown
        )
        assert all(np.abs(point_cloud2.read_points(cloud)[axis]).max() < 10 for axis in "xyz")
        assert np.abs(points_of(nodes.markers[0])).max() < 10
        assert stamp_s(path.poses[-1]) == pytest.approx(stamp_s(rig.heard["pose"][-1]), abs=1e-3)
        (keyframes,) = (each for each in graph.markers if each.ns == "keyframes")
        assert len(keyframes.points) == int(home["keyframes"]) < int(away["keyframes"])

        rig.drive("odom", 3)
        hint(rig, off_m=0.5)  # the clip is too short for matches to agree unaided
        rig.assert_true(rig.drive("pose", 5))
        assert given_out(rig)[1] > before[1]
        rig.wait_for(lambda: rig.status("mapping")["level"] == OK)

    @pytest.mark.parametrize("mode", ["mapping", "localization"])
    def test_a_loaded_map_that_is_not_recognised_gives_no_pose(self, mapped, mode):
        rig = self.load(mapped, mode)
        before = given_out(rig)
        show_corridor(rig, 15)
        status = rig.status("mapping")
        assert given_out(rig) == before
        assert (status["level"], status["joined"]) == (WARN, "False")

    @pytest.mark.parametrize("mode", ["mapping", "localization"])
    def test_a_wrong_initialpose_costs_no_pose(self, mapped, mode):
        rig = self.load(mapped, mode)
        rig.drive("pose", 3)
        hint(rig, off_m=8)
        before = given_out(rig)[0]
        for _ in range(15):
            rig.step()
        assert given_out(rig)[0] >= before + 15
        for pose in rig.heard["pose"][before:]:
            rig.assert_true(pose)

    @pytest.mark.parametrize("mode", ["mapping", "localization"])
    def test_a_right_initialpose_finds_the_camera(self, mapped, mode):
        """A wrong one first keeps it from being found unaided."""
        rig = mapped
        rig.drive("odom")
        before = given_out(self.load(rig, mode))
        hint(rig, off_m=8)
        for _ in range(12):
            rig.step()
        assert given_out(rig) == before
        hint(rig, off_m=0.5)
        for _ in range(12):
            rig.step()
        assert given_out(rig)[0] > before[0]
        rig.assert_true(rig.heard["pose"][-1])
