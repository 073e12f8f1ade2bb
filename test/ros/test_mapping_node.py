"""The three nodes together, each in its own process."""

import json
import signal

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.srv import ExportMap, LoadMap, SaveMap
from geometry_msgs.msg import PoseWithCovarianceStamped
from rig import BASE_FROM_CAMERA, assert_near, matrix
from sensor_msgs_py import point_cloud2

from elasticfusion_ros.core.geometry.transforms import inverse, transform_points
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.io.saved_maps import read_map
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.ros import displays
from elasticfusion_ros.simulation import simulate


def start_all(rig, order, **mapping):
    """Returns when each node hears the others, with the first frame at the map's origin."""
    nodes = {
        name: rig.start(name, wait_for_transform=60, **(mapping if name == "mapping" else {}))
        for name in order
    }
    rig.begin()
    return nodes


def surfels(rig):
    return int(rig.status("mapping")["surfels"])


def assert_found_again(rig, node, times=1):
    rig.drive(until=lambda: node.log.count("Recognised a place") >= times)
    rig.assert_true(rig.drive("pose", 5))


class TestWhileFramesStream:
    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, shared_rig):
        order = "loop_closure", "mapping", "odometry"
        shared_rig.mapping = start_all(shared_rig, order, cloud_max_points=20_000)["mapping"]
        shared_rig.drive("pose", 70)
        return shared_rig

    def relocalise(self, rig, cause):
        times = rig.mapping.log.count("Recognised a place")
        cause()
        assert_found_again(rig, rig.mapping, times + 1)

    def test_pose_is_true_and_tf_leads_to_it(self, rig):
        self.relocalise(rig, lambda: rig.call("odometry/reset_odom"))  # parts `odom` from `map`
        pose = rig.heard["pose"][-1]
        rig.wait_for(lambda: stamp_s(rig.link("map", "odom")) > stamp_s(pose))
        (odom,) = (each for each in rig.heard["odom"] if each.header.stamp == pose.header.stamp)
        map_from_odom = matrix(rig.link("map", "odom").transform)
        assert pose.header.frame_id == "map"
        assert not np.allclose(map_from_odom, np.eye(4), atol=0.02)
        assert_near(map_from_odom @ matrix(odom.pose.pose), matrix(pose.pose.pose), 0.005, 0.2)

    def test_cloud_path_and_graph_reach_a_late_listener(self, rig, clip):
        rig.listen(displays.CLOUD, displays.PATH, displays.DEFORMATION_GRAPH)
        cloud, path, graph = (
            rig.wait_for(lambda name=name: rig.heard[name])[-1]
            for name in ("cloud_map", "path", "deformation_graph")
        )
        points = point_cloud2.read_points(cloud)
        assert (len(points), cloud.header.frame_id) == (20_000, "map")
        in_map = np.column_stack([points[axis] for axis in "xyz"])
        in_world = transform_points(clip.poses[0] @ inverse(BASE_FROM_CAMERA), in_map)
        assert np.median(simulate("room", width=320).scene.distance(in_world)) < 0.01

        frame = clip.frames[0]
        seen = transform_points(inverse(BASE_FROM_CAMERA), in_map) @ frame.camera.matrix.T
        u, v = np.rint(seen[:, :2] / seen[:, 2:]).astype(int).T
        inside = (u >= 0) & (u < 320) & (v >= 0) & (v < 240)
        packed = points["rgb"].copy().view(np.uint32)[inside, None]
        rgb, true_rgb = (packed >> [16, 8, 0] & 255).astype(int), frame.colour[v[inside], u[inside]]
        assert np.abs(rgb - true_rgb).mean() < np.abs(rgb[:, ::-1] - true_rgb).mean() / 2

        assert len(path.poses) >= 70
        assert_near(matrix(path.poses[50].pose), rig.truth(path.poses[50]))
        assert [marker.ns for marker in graph.markers] == ["nodes", "edges"]
        assert len(graph.markers[0].points) > 20

    def test_the_graph_joins_the_keyframes_along_the_path(self, rig, clip):
        rig.listen(displays.GRAPH)
        markers = rig.wait_for(lambda: rig.heard["graph"])[-1].markers
        points = {each.ns: [(p.x, p.y, p.z) for p in each.points] for each in markers}
        assert len(points["keyframes"]) == int(rig.status("mapping")["keyframes"]) > 1
        assert points["odometry"] and set(points["odometry"]) <= set(points["keyframes"])
        path = (BASE_FROM_CAMERA @ inverse(clip.poses[0]) @ clip.poses[:60])[:, :3, 3]
        assert all(np.linalg.norm(path - each, axis=1).min() < 0.03 for each in points["keyframes"])

    def test_diagnostics_tell_the_state(self, rig):
        rig.drive("pose", 5)
        odometry, mapping = rig.status("odometry"), rig.status("mapping")
        assert (odometry["state"], mapping["state"]) == ("tracking", "mapping")
        assert int(odometry["tracked"]) >= 75 and int(mapping["surfels"]) > 25_000
        assert float(mapping["memory_mb"]) > 50 and mapping["located"] == "True"
        assert rig.status("loop_closure")["keyframes"] == mapping["keyframes"] != "0"
        reports = (rig.status("mapping") for _ in range(10))
        mapping = next(each for each in reports if each["verdict"] != "None")
        assert (mapping["verdict"], mapping["findings"]) == ("good", "")

    @pytest.mark.parametrize(
        ("hold", "release"), [("pause", "resume"), ("set_mode_localization", "set_mode_mapping")]
    )
    def test_the_map_can_be_held_still_while_poses_go_on(self, rig, hold, release):
        rig.call(f"mapping/{hold}", streaming=True)
        before = surfels(rig)
        rig.assert_true(rig.drive("pose", 15))
        assert surfels(rig) == before
        rig.call(f"mapping/{release}", streaming=True)
        rig.assert_true(rig.drive("pose", 15))
        assert surfels(rig) != before

    def test_time_jumping_back_finds_the_camera_and_keeps_the_map(self, rig):
        """Either odometry finds the view again itself, or the camera is relocalised."""
        rig.drive(until=lambda: rig.shown[stamp_s(rig.heard["odom"][-1])] > 55)
        before, heard = surfels(rig), len(rig.heard["pose"])
        rig.time_s -= 100
        rig.rewind()
        rig.drive("pose", 15)
        for pose in rig.heard["pose"][heard:]:
            rig.assert_true(pose)
        assert surfels(rig) > 0.9 * before and rig.status("mapping")["maps"] == "1"

    def test_an_initialpose_that_is_no_pose_is_ignored(self, rig):
        hint = PoseWithCovarianceStamped()
        hint.pose.pose.orientation.w = 0.0
        rig.wait_for(
            lambda: "is no pose" in rig.mapping.log, lambda: rig.publish("initialpose", hint)
        )
        rig.assert_true(rig.drive("pose", 5))

    def test_export(self, rig):
        whole, coarse = rig.folder / "whole.pcd", rig.folder / "coarse.pcd"
        assert rig.call("mapping/export", ExportMap, streaming=True, path=str(whole)).success
        assert rig.call("mapping/export", ExportMap, path=str(coarse), resolution_m=0.1).success
        assert 1000 < coarse.stat().st_size < whole.stat().st_size / 5
        reply = rig.call("mapping/export", ExportMap, path=str(rig.folder / "map.doc"))
        assert not reply.success and "glb" in reply.message

    def test_save_reset_and_load(self, rig):
        file, cut = rig.folder / "a: 'map'.efmap", rig.folder / "cut.efmap"
        assert rig.call("mapping/save_map", SaveMap, streaming=True, path=str(file)).success
        assert "output:=" in rig.call("mapping/save_map", SaveMap).message
        for path in (f"{file}/below", "~no-such-user/map", 5000 * "x"):
            assert not rig.call("mapping/save_map", SaveMap, path=path).success
            assert not rig.call("mapping/load_map", LoadMap, path=path).success
        cut.write_bytes(file.read_bytes()[:100_000])
        reply = rig.call("mapping/load_map", LoadMap, streaming=True, path=str(cut))
        assert not reply.success and "cut short" in reply.message
        rig.assert_true(rig.drive("pose", 5))

        assert surfels(rig) > 25_000
        rig.call("mapping/reset")
        assert surfels(rig) == 0
        rig.drive("pose", 5)
        assert rig.status("mapping")["closures"] == "0"
        self.relocalise(rig, lambda: rig.call("mapping/load_map", LoadMap, path=str(file)))
        assert rig.status("mapping")["joined"] == "True"


def test_localising_needs_a_map_and_a_folder_of_its_own(rig, checkout):
    assert (node := rig.start("mapping", localize="true")).wait() == 2
    assert "give map:=" in node.log
    saved = checkout / "test/saved_maps/version_1.efmap"
    (rig.folder / "map.efmap").write_bytes(saved.read_bytes())
    node = rig.start("mapping", localize="true", map=rig.folder, output=rig.folder)
    assert node.wait() == 2 and "another folder" in node.log


@pytest.mark.slow
def test_a_camera_that_is_never_found_writes_nothing(rig, checkout):
    saved, output = checkout / "test/saved_maps/version_1.efmap", rig.folder / "out"
    mapping = rig.start("mapping", localize="true", map=saved, output=output)
    rig.start("odometry")  # with no loop_closure, nothing is recognised
    rig.drive("odom", until=lambda: "place in the map is unknown" in mapping.log)
    assert mapping.stop() == 2 and "No frame was recognised" in mapping.log
    assert not output.exists()


@pytest.mark.slow
def test_a_run_that_tracks_nothing_ends_in_an_error(rig):
    mapping = rig.start("mapping", output=rig.folder / "out")
    rig.start("odometry", depth_scale=1)
    rig.wait_for(lambda: "place in the map is unknown" in mapping.log, rig.send)
    assert mapping.stop() == 2 and "No frame was tracked" in mapping.log


@pytest.mark.slow
def test_each_node_can_crash_and_come_back(rig):
    output = rig.folder / "out"
    saving = {"output": output, "autosave_interval_s": 0.5}
    nodes = start_all(rig, ("odometry", "mapping", "loop_closure"), **saving)
    rig.drive("pose", 40)

    rig.crash(nodes["loop_closure"])
    before = surfels(rig)
    rig.assert_true(rig.drive("pose", 20))
    assert surfels(rig) > before
    # Only a closer that has been handed the old keyframes can place a new odometry.
    rig.crash(nodes["odometry"])
    nodes |= {name: rig.start(name, wait_for_transform=60) for name in ("loop_closure", "odometry")}
    assert_found_again(rig, nodes["mapping"])

    autosave = output / "autosave.efmap"
    earlier = rig.wait_for(autosave.exists) and autosave.stat().st_mtime_ns
    rig.drive(until=lambda: autosave.stat().st_mtime_ns != earlier)
    rig.crash(nodes["mapping"])
    start = rig.drive("odom")
    end = rig.drive("odom", 20)
    moved = inverse(matrix(start.pose.pose)) @ matrix(end.pose.pose)
    assert_near(moved, inverse(rig.truth(start)) @ rig.truth(end))

    nodes["mapping"] = rig.start("mapping", **saving)
    rig.wait_for(lambda: "did not end cleanly" in nodes["mapping"].log)
    assert_found_again(rig, nodes["mapping"])

    segments = set().union(*(node.segments() for node in nodes.values()))
    signals = {"odometry": signal.SIGINT, "loop_closure": signal.SIGTERM, "mapping": signal.SIGHUP}
    assert [nodes[name].stop(number) for name, number in signals.items()] == [0, 0, 0]
    assert segments and not any(segment.exists() for segment in segments)
    written = sorted(file.name for file in output.glob("[!.]*"))
    assert written == [
        "grid.pgm",
        "grid.yaml",
        "map.efmap",
        "map.ply",
        "report.html",
        "report.json",
        "trajectory.txt",
    ]
    assert json.loads((output / "report.json").read_text())["joined"] is True
    assert len(read_trajectory(output / "trajectory.txt")) >= 5
    assert read_map(output).description["model"] == "surfels"
