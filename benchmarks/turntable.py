"""The turntable.

The experiment of Newcombe et al., KinectFusion, section 4.1, simulated: a noisy depth camera
circles a laid table in 140 frames, with no colour and no loop closure. The same frames are played
again for each lap, and the gap is that between the first pose and the same frame's after the laps.
Frame-to-frame tracking is the same aligner, given no prediction; its poses are then fused.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness import Row, ate_cm, mesh_error_mm, show
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.simulation import Scene, Simulation
from elasticfusion_ros.simulation.furniture import cartons, ornaments, screen, table
from elasticfusion_ros.simulation.paths import RATE_HZ, camera_pose
from elasticfusion_ros.simulation.shapes import place
from elasticfusion_ros.tracking.tracker import Tracker

_FRAMES, _LAPS = 140, (1, 4)
_TOP_M, _RADIUS_M = 0.7, 1.2
_CONFIG = Config(mapping={"model": "tsdf", "level": False})


def _turntable() -> Simulation:
    shapes = [
        *place(table(1.2, 1.0, _TOP_M), 0, 0.5),
        *place(ornaments(_TOP_M), 0, -0.05),
        *place(screen(0.4, _TOP_M), -0.25, 0.4, yaw_deg=25),
        *place(cartons(), 0.3, 0.4, _TOP_M, yaw_deg=-15),
    ]
    poses = [
        camera_pose(
            -_RADIUS_M * np.cos(turn), -_RADIUS_M * np.sin(turn), 1.5, np.degrees(turn), -30
        )
        for turn in np.linspace(0, 2 * np.pi, _FRAMES, endpoint=False)
    ]
    return Simulation(Scene(shapes), np.array(poses))


def figures() -> Iterator[Row]:
    """Both trackers go on from one lap to four."""
    turntable = _turntable()
    lap = [replace(frame, colour=None) for frame in turntable]
    chained, odometry, modelled = Slam(_CONFIG), Tracker(_CONFIG, Workers(1)), Slam(_CONFIG)
    indices = np.arange(_LAPS[-1] * _FRAMES + 1)
    truth = Trajectory(indices / RATE_HZ, turntable.ground_truth.poses[indices % _FRAMES])
    for index, stamp in enumerate(truth.stamps.tolist()):
        frame = replace(lap[index % _FRAMES], stamp=stamp)
        chained.process(frame, pose=odometry.track(frame)[0].odom_from_camera)
        modelled.process(frame)
        if (laps := index / _FRAMES) not in _LAPS:
            continue
        for name, slam in (("Frame to frame", chained), ("Frame to model", modelled)):
            gap_m, gap_deg = separation(*slam.trajectory().poses[[0, index]])
            measured = (
                f"gap {1e3 * gap_m:.1f} mm and {gap_deg:.2f}°; ATE {ate_cm(slam, truth):.2f} cm; "
                f"mesh error {mesh_error_mm(slam, turntable):.1f} mm"
            )
            yield Row(f"{name}, after lap {laps:.0f}", measured)


if __name__ == "__main__":
    show(figures)
