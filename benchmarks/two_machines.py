"""Two machines.

The simulated robot, with a 640x480 camera at 30 Hz, and `odometry` run in one network namespace;
`mapping`, `loop_closure` and `explorer` run in another, at the far end of a tunnel. Traffic is
the interface's count of bytes both ways, per simulated second, while the robot explores. Then the
link goes down and comes back. It needs `ip` and user namespaces, and nothing leaves those it makes.
"""

import json
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row, show
from benchmarks.network import Machine, isolated, network
from elasticfusion_ros.core.geometry.transforms import inverse, separation
from elasticfusion_ros.io.decoding.fields import stamp_s
from elasticfusion_ros.io.decoding.tf_tree import to_matrix

CUT_S = 10.0
_PATIENCE_S = 150


def measure(width: int, rate_hz: float, metered_s: float) -> dict[str, Any]:
    """Explore with the robot on one machine. Traffic is metered for some simulated seconds."""
    call = f"from benchmarks.two_machines import _inside; _inside({width}, {rate_hz}, {metered_s})"
    return isolated(call, 4 * _PATIENCE_S)


def _inside(width: int, rate_hz: float, metered_s: float) -> None:
    robot, workstation = network(2)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ROS_LOG_DIR"] = folder
        parameters = {"image_width": width, "frame_rate": rate_hz, "wait_for_transform": 60}
        file = Path(folder, "robot.yaml")
        file.write_text(json.dumps({"/**": {"ros__parameters": parameters}}))
        launch = "-m", "elasticfusion_ros", "launch", "explore"
        with (
            robot.running(
                [*launch, "nodes:=simulated_robot,odometry", f"params_file:={file}"]
            ) as a,
            workstation.running([*launch, "nodes:=mapping,loop_closure,explorer"]) as b,
        ):
            found = _watch(robot, metered_s)
    print(json.dumps(found | {"statuses": [a.returncode, b.returncode]}))


def _watch(robot: Machine, metered_s: float) -> dict[str, Any]:
    """From the robot's side of the link."""
    import rclpy
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
    from nav_msgs.msg import Odometry

    from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA

    rclpy.init()
    node, heard = rclpy.create_node("watcher"), defaultdict[str, list[Any]](list)
    kinds = {"odom": Odometry, "pose": PoseWithCovarianceStamped, "/diagnostics": DiagnosticArray}
    for name, kind in (kinds | {"ground_truth": PoseStamped, "goal_pose": PoseStamped}).items():
        node.create_subscription(kind, name, heard[name].append, 1000)

    def wait_for(condition: Callable[[], object]) -> float:
        started_s = time.monotonic()
        while not condition():
            assert time.monotonic() - started_s < _PATIENCE_S, "waited in vain"
            rclpy.spin_once(node, timeout_sec=0.05)
        return time.monotonic() - started_s

    def latest_s(name: str) -> float:
        return stamp_s(heard[name][-1]) if heard[name] else 0.0

    def surfels() -> int:
        pairs = [pair for each in heard["/diagnostics"] for pair in each.status[0].values]
        return max((int(pair.value) for pair in pairs if pair.key == "surfels"), default=0)

    wait_for(lambda: heard["goal_pose"] and heard["pose"] and surfels())
    start_s, bits = latest_s("ground_truth"), robot.bits
    wait_for(lambda: latest_s("ground_truth") > start_s + metered_s)
    cut_s, bits = latest_s("ground_truth"), robot.bits - bits

    robot.is_cut = True
    until_s = time.monotonic() + CUT_S
    wait_for(lambda: time.monotonic() > until_s)
    restored_s, located_s, surfels_before = latest_s("ground_truth"), latest_s("pose"), surfels()
    robot.is_cut = False
    resumed_after_s = wait_for(lambda: latest_s("pose") > restored_s)
    wait_for(lambda: surfels() > 1.05 * surfels_before and latest_s("pose") > restored_s + 1)

    pose = heard["pose"][-1]
    wait_for(lambda: latest_s("ground_truth") >= stamp_s(pose))
    truth = min(heard["ground_truth"], key=lambda each: abs(stamp_s(each) - stamp_s(pose))).pose
    world_from_base = to_matrix(truth.position, truth.orientation) @ inverse(BASE_FROM_CAMERA)
    map_from_base = to_matrix(pose.pose.pose.position, pose.pose.pose.orientation)
    odom_s = [time_s for time_s in map(stamp_s, heard["odom"]) if cut_s < time_s < restored_s]
    return {
        "mbit_per_s": bits / (cut_s - start_s) / 1e6,
        "unlocated_s": restored_s - located_s,
        "cut_simulated_s": restored_s - cut_s,
        "longest_odom_gap_s": float(np.diff([cut_s, *odom_s, restored_s]).max()),
        "odom_messages": len(odom_s),
        "resumed_after_s": resumed_after_s,
        "error_m_deg": separation(map_from_base, world_from_base),
    }


def figures() -> Iterator[Row]:
    """With a 640x480 camera at 30 Hz."""
    found = measure(640, 30.0, 10.0)
    yield Row("Traffic between two machines at 30 Hz, Mbit/s", f"{found['mbit_per_s']:.1f}", "≤ 40")
    what = f"With the link cut for {CUT_S:g} s"
    yield Row(f"{what}: longest gap in `odom`, ms", f"{1e3 * found['longest_odom_gap_s']:.0f}")
    yield Row("The same: `pose` is back after, s", f"{found['resumed_after_s']:.1f}")
    yield Row("The same: its error then, cm", f"{100 * found['error_m_deg'][0]:.1f}")


if __name__ == "__main__":
    show(figures)
