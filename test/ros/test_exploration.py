"""The explorer, the simulated robot and the grid, as real processes; and two machines."""

import subprocess
import time

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rig import assert_near, matrix
from std_msgs.msg import Header

from benchmarks import fleet, network, two_machines
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.poses import time_message
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.simulation.flats import flat
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA, SimulatedRobot


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """So that no node keeps a test waiting for the compiler."""
    SimulatedRobot(flat(), width=80).frame()


def test_the_explorer_sends_a_goal_for_the_frontier_and_then_is_done(rig):
    cells = np.full((60, 100), OCCUPIED, np.int8)
    cells[2:-2, 2:-2], cells[20:40, -2:] = FREE, UNKNOWN  # an opening at x = 3.4
    header = Header(frame_id="map")
    grid = grid_messages.grid_message(header, OccupancyGrid(cells, 0.05, (-1.5, -1.5)))
    rig.listen(grid_messages.GOAL, grid_messages.FRONTIERS, grid_messages.DONE)
    explorer = rig.start("explorer", exit_when_done="true")
    goals, clock_s = rig.heard["goal_pose"], iter(range(1, 10**6))

    def obey():
        pose = PoseWithCovarianceStamped(header=Header(stamp=time_message(next(clock_s))))
        pose.pose.pose = goals[-1].pose if goals else pose.pose.pose
        rig.publish("pose", pose)
        time.sleep(0.02)

    grid.info.width += 1
    rig.publish("map", grid, latched=True)
    rig.wait_for(lambda: "malformed" in explorer.log, obey)
    grid.info.width -= 1
    rig.publish("map", grid, latched=True)
    rig.wait_for(lambda: goals and goals[-1].pose.position.x > 1, obey)
    assert goals[-1].header.frame_id == "map"
    assert matrix(goals[-1].pose)[0, 0] > 0.9  # it faces the opening
    best = rig.wait_for(lambda: rig.heard["frontiers"])[-1].markers[0]
    assert {round(point.x, 1) for point in best.points} == {3.4}
    assert not any(each.data for each in rig.heard["exploration_done"])

    cells[20:40, -2:] = OCCUPIED
    closed = grid_messages.grid_message(header, OccupancyGrid(cells, 0.05, (-1.5, -1.5)))
    rig.publish("map", closed, latched=True)
    rig.wait_for(lambda: "Exploration is done" in explorer.log, obey)
    assert explorer.wait() == 0
    rig.wait_for(lambda: rig.heard["exploration_done"][-1].data)


@pytest.mark.slow
def test_two_robots_explore_side_by_side(rig, tmp_path):
    """Both call their frames odom and base_link. One explores; the other is given no goal."""
    busy, idle = f"{rig.namespace}/busy", f"{rig.namespace}/idle"
    (small := tmp_path / "small.yaml").write_text(
        "/**: {ros__parameters: {image_width: 160, frame_rate: 10, wait_for_transform: 60}}"
    )
    arguments = "-m", "elasticfusion_ros", "launch", "explore", f"params_file:={small}"
    for name in (busy, idle):
        rig.listen(
            Topic(f"{name}/pose", PoseWithCovarianceStamped, 100),
            Topic(f"{name}/ground_truth", PoseStamped, 1000),
            Topic(f"{name}/map", grid_messages.GRID.message_type, 1, latched=True),
            Topic(f"{name}/tf", topics.TF.message_type, 100),
        )
    first = rig.run(*arguments, f"namespace:={busy}", "single_process:=true", f"output:={tmp_path}")
    rig.run(*arguments, f"namespace:={idle}", "nodes:=simulated_robot,odometry,mapping")

    def grid(name):
        heard = rig.heard[f"{name}/map"]
        return heard and grid_messages.to_grid(heard[-1])

    def is_free(name, x, y):
        return grid(name) and grid(name).values_at([(x, y)])[0] == FREE

    rig.wait_for(lambda: is_free(busy, -1.0, 0.3) and is_free(idle, 1.2, 0))
    assert not is_free(idle, -1.0, 0.3)
    for name in (busy, idle):
        pose, truths = rig.heard[f"{name}/pose"][-1], rig.heard[f"{name}/ground_truth"]
        rig.wait_for(lambda pose=pose, truths=truths: stamp_s(truths[-1]) >= stamp_s(pose))
        truth = min(truths, key=lambda each, pose=pose: abs(stamp_s(each) - stamp_s(pose)))
        assert_near(matrix(pose.pose.pose), matrix(truth.pose) @ inverse(BASE_FROM_CAMERA), 0.05, 2)
        links = [link for each in rig.heard[f"{name}/tf"] for link in each.transforms]
        frames = [(link.header.frame_id, link.child_frame_id) for link in links]
        assert set(frames) == {("map", "odom"), ("odom", "base_link")}
        rolled = [stamp_s(link) for link in links if link.child_frame_id == "base_link"]
        later = rolled[len(rolled) // 2 :]  # when odometry has heard of the wheels
        assert len(later) == len(set(later))  # they alone publish that link
    assert not rig.heard["/tf"]
    walls = grid(busy).centres_m(np.argwhere(grid(busy).cells == OCCUPIED))
    heights = [np.pad(walls, ((0, 0), (0, 1)), constant_values=z) for z in np.arange(0.2, 1.5, 0.1)]
    assert np.mean(np.min([flat().signed_distance(at) for at in heights], axis=0) < 0.15) > 0.95

    assert first.stop() == 130
    assert (tmp_path / "grid.pgm").read_bytes().startswith(b"P5")
    assert "run into something" not in first.log


@pytest.mark.slow
def test_the_simulated_robot_localises_in_a_saved_map_and_drives_there(rig):
    """As docs/navigation.md has it, but for a short first run in place of exploring."""
    (small := rig.folder / "small.yaml").write_text("/**: {ros__parameters: {frame_rate: 8}}")
    flat_map, nodes = rig.folder / "flat", "nodes:=simulated_robot,odometry,mapping,loop_closure"
    poses, goal = rig.heard["pose"], PoseStamped()
    rig.listen(Topic("ground_truth", PoseStamped, 10))
    runs = {0.3: [f"output:={flat_map}"], 0.6: [f"map:={flat_map}", "localization:=true"]}
    for goal.pose.position.x, given in runs.items():
        launch = rig.launch("explore", nodes, f"params_file:={small}", *given)
        rig.wait_for(lambda: poses and stamp_s(poses[-1]) > 2)
        rig.publish("goal_pose", goal)
        rig.wait_for(lambda: poses[-1].pose.pose.position.x > goal.pose.position.x - 0.15)
        assert launch.stop() == 130
        rig.wait_for(lambda: not rig.node.count_publishers(f"{rig.namespace}/pose"))
        world_from_base = matrix(rig.heard["ground_truth"][-1].pose) @ inverse(BASE_FROM_CAMERA)
        assert_near(matrix(poses[-1].pose.pose), world_from_base, 0.15, 10)
        poses.clear()
    assert "Recognised a place" in launch.log


@pytest.fixture
def namespaces(ros):
    try:
        subprocess.run([*network.ISOLATED.split(), "ip", "link"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this needs `ip`, `unshare` and user namespaces")


@pytest.mark.slow
def test_two_robots_build_one_map_over_a_poor_link_that_fails_for_a_while(namespaces):
    starts = {"anna": "living_room", "bert": "doorway"}
    found = fleet.measure(starts, cut_s=(10, 16), longest_s=24, width=160)
    assert found["report"]["maps"] == 1 and found["ate_m"] < 0.04
    assert list(found["report"]["robots"]) == list(starts) and "Traceback" not in found["log"]
    assert found["cut_s"] > 5, "the link was not cut"
    for robot in found["robots"].values():
        assert robot["longest_gap_s"] < 0.35 and robot["longest_live_gap_s"] < 3
        assert robot["path_m"] > 1 and 0 < robot["mbit_per_s"] < 5 / 2


@pytest.mark.slow
def test_odometry_outlasts_a_cut_link_and_mapping_resumes(namespaces):
    found = two_machines.measure(width=160, rate_hz=10.0, metered_s=5.0)
    assert found["unlocated_s"] > found["cut_simulated_s"] - 1 > 0, "the link was not cut"
    assert found["longest_odom_gap_s"] < 0.35  # simulated time, which waits for a slow machine
    assert found["odom_messages"] > 2 * two_machines.CUT_S  # more than that waiting alone gives
    assert found["error_m_deg"] == pytest.approx([0, 0], abs=2)
    assert found["error_m_deg"][0] < 0.05
    assert 0 < found["mbit_per_s"] < 40 / 6  # a quarter of the pixels, at 10 Hz
    assert found["statuses"] == [130, 130]
    assert "Traceback" not in found["log"]
