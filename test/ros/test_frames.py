"""TF, covariances, and the RViz configuration's topics."""

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy")

from std_msgs.msg import Header

from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, to_twist
from elasticfusion_ros.graph.edge import Edge, EdgeKind
from elasticfusion_ros.graph.pose_graph import PoseGraph, as_records
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.graph import keyframes_message
from elasticfusion_ros.ros.conversions.poses import base_covariance, time_message, transform_message

A, B, C = map(from_twist, np.random.default_rng(0).normal(size=(3, 6)))


def link(parent, child, matrix, time_s=0.0):
    return transform_message(Header(stamp=time_message(time_s), frame_id=parent), child, matrix)


def test_the_covariance_of_the_base_matches_a_numerical_jacobian():
    def base_error(camera_error):
        true, off = A @ inverse(B), A @ from_twist(camera_error) @ inverse(B)
        return np.concatenate([off[:3, 3] - true[:3, 3], to_twist(off @ inverse(true))[3:]])

    jacobian = np.column_stack([base_error(1e-4 * axis) / 1e-4 for axis in np.eye(6)])
    root = np.random.default_rng(1).normal(size=(6, 6))
    expected = jacobian @ root @ root.T @ jacobian.T
    assert base_covariance(root @ root.T, A, B) == pytest.approx(expected, abs=0.02)


def test_a_lookup_crosses_branches_and_takes_a_moving_link_at_its_time():
    tree = TfTree()
    tree.add(link("/body", "base", A), static=True)
    tree.add(link("head", "/camera", C), static=True)
    for time_s, pose in ((1.0, np.eye(4)), (2.0, B), (3.0, np.eye(4))):
        tree.add(link("body", "head", pose, time_s), static=False)
    assert np.allclose(tree.lookup("base", "camera", 2.1), inverse(A) @ B @ C)
    assert tree.lookup("base", "elsewhere", 2.1) is None
    assert [each.rigid for each in tree.ancestors("camera", 0)] == [True, True, False]


def test_a_cycle_in_tf_ends():
    tree = TfTree()
    tree.add(link("a", "b", A), static=True)
    tree.add(link("b", "a", B), static=True)
    assert [each.name for each in tree.ancestors("a", 0)] == ["a", "b"]


def test_the_graph_shows_one_map_with_its_retracted_edges_apart():
    graph = PoseGraph()
    for index, pose in enumerate((A, B, C)):
        graph.add_keyframe(pose, [Edge(0, 1, A, np.eye(6), EdgeKind.ODOMETRY)] * (index == 1))
    loops = [Edge(*ends, A, np.eye(6), EdgeKind.GLOBAL) for ends in ((0, 1), (1, 0), (1, 2))]
    edges = np.append(graph.edges, as_records(loops))
    edges["retracted"][2:] = True
    graph.set_edges(edges)
    markers = keyframes_message(Header(), graph, graph.maps == 0).markers
    drawn = {each.ns: [point.x for point in each.points] for each in markers if each.points}
    a, b = A[0, 3], B[0, 3]
    assert drawn == {"keyframes": [a, b], "odometry": [a, b], "global": [a, b], "retracted": [b, a]}
    assert all((each.action == each.DELETE) == (not each.points) for each in markers)
    assert {each.ns for each in markers} > {kind.name.lower() for kind in EdgeKind}


def test_rviz_listens_to_each_display_as_it_is_published(checkout):
    manager = yaml.safe_load((checkout / "rviz/elasticfusion.rviz").read_text())
    shown = {
        display["Topic"]["Value"]: display
        for display in manager["Visualization Manager"]["Displays"]
        if "Topic" in display
    }
    for topic in (
        displays.CLOUD,
        displays.PATH,
        displays.GRAPH,
        displays.DEFORMATION_GRAPH,
        grid_messages.GRID,
        grid_messages.FRONTIERS,
    ):
        kind = topic.message_type.__name__.replace("OccupancyGrid", "Map")
        assert shown[topic.name]["Class"].endswith(f"/{kind}")
        assert shown[topic.name]["Topic"]["Durability Policy"] == "Transient Local"
