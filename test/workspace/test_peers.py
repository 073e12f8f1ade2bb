"""The nodes under `ros2 run`, with ROS's own tf2_ros, sensor_msgs_py and Nav2's action."""

import itertools
import signal
import time

import numpy as np
import tf2_ros
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav2_msgs.action import NavigateToPose
from rclpy.action import ActionServer, CancelResponse
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from rclpy.time import Time
from rig import Program, assert_near, matrix
from sensor_msgs_py import point_cloud2
from std_msgs.msg import Header

from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.poses import time_message


def test_tf2_and_sensor_msgs_py_read_what_ros2_run_publishes(rig):
    arguments = "--ros-args", "-r", f"__ns:={rig.namespace}", "-p", "wait_for_transform:=60"
    run = Program(["ros2", "run", "elasticfusion_ros", "slam", *arguments], rig.folder / "log")
    try:
        buffer = tf2_ros.Buffer()
        tf2_ros.TransformListener(buffer, rig.node)
        rig.begin()
        rig.listen(displays.CLOUD)
        pose = rig.drive("pose", 20)
        stamp = Time.from_msg(pose.header.stamp)
        rig.wait_for(lambda: buffer.can_transform("map", "base_link", stamp))
        found = buffer.lookup_transform("map", "base_link", stamp).transform
        assert_near(matrix(found), rig.truth(pose))
        cloud = rig.wait_for(lambda: [each for each in rig.heard["cloud_map"] if each.width])[-1]
        heights_m = point_cloud2.read_points_numpy(cloud, ["x", "y", "z"])[:, 2]
        assert len(heights_m) > 10_000 and abs(np.percentile(heights_m, 1)) < 0.05
    finally:
        run.child("slam").send_signal(signal.SIGINT)  # `ros2 run` passes no signal on
    assert run.wait() == 0 and "Traceback" not in run.log


def test_the_explorer_uses_nav2s_action_and_learns_of_its_failures(rig):
    """The robot never moves, and the explorer would wait an hour for it."""
    cells = np.full((60, 100), OCCUPIED, np.int8)
    cells[2:-2, 2:-2], cells[20:40, -2:] = FREE, UNKNOWN  # an opening at x = 3.4
    grid = grid_messages.grid_message(
        Header(frame_id="map"), OccupancyGrid(cells, 0.05, (-1.5, -1.5))
    )
    goals, ends, clock_s = [], [], itertools.count(1)

    async def execute(handle):
        goals.append(handle)
        ends.append(end := Future(executor=rig.node.executor))
        (await end)(handle)
        return NavigateToPose.Result()

    def stand():
        rig.publish(
            "pose", PoseWithCovarianceStamped(header=Header(stamp=time_message(next(clock_s))))
        )
        time.sleep(0.05)

    options = {"callback_group": ReentrantCallbackGroup()}
    options["cancel_callback"] = lambda _: CancelResponse.ACCEPT
    server = ActionServer(rig.node, NavigateToPose, "navigate_to_pose", execute, **options)
    explorer = rig.start("explorer", progress_timeout=3600)
    rig.publish("map", grid, latched=True)
    for turn in range(2):  # the third turn of the look round ends where the robot stands
        rig.wait_for(lambda turn=turn: len(goals) > turn, stand)
        ends[turn].set_result(lambda handle: handle.succeed())
    rig.wait_for(lambda: goals[-1].request.pose.pose.position.x > 1, stand)
    assert goals[-1].request.pose.header.frame_id == "map" and "did not reach" not in explorer.log

    rig.listen(grid_messages.GOAL)
    assert rig.transition("explorer", "deactivate")
    rig.wait_for(lambda: goals[-1].is_cancel_requested)
    count = len(goals)
    assert rig.transition("explorer", "activate")
    rig.wait_for(lambda: len(goals) > count, stand)
    ends[-1].set_result(lambda handle: handle.abort())
    rig.wait_for(lambda: "of which 1 failed" in explorer.log, stand)
    assert not rig.heard["goal_pose"]
    server.destroy()
