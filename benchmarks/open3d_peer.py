"""Open3D's dense SLAM on the CPU: the peer that times are compared with."""

import time
from collections.abc import Iterable

import numpy as np
import open3d

from elasticfusion_ros import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory

VOXEL_M = 0.01
# The rest are the defaults of Open3D's own dense SLAM example.
_NEAR_M, _FAR_M, _DEPTH_GAP_M, _TRUNCATION_VOXELS, _BLOCKS = 0.1, 3.0, 0.07, 8.0, 40_000


def run_open3d(frames: Iterable[Frame]) -> tuple[Trajectory, float]:
    """Its trajectory, and its mean time per frame in milliseconds without decoding."""
    slam, tensor, device = open3d.t.pipelines.slam, open3d.core.Tensor, open3d.core.Device("CPU:0")
    world_from_camera = tensor(np.eye(4))
    model = slam.Model(VOXEL_M, 16, _BLOCKS, world_from_camera, device)
    stamps: list[float] = []
    poses, total_s = [], 0.0
    for frame in frames:
        camera, scale = frame.camera, 1 / frame.metres_per_unit
        # Open3D needs a positive fy. That mirrors y, which is undone in the poses below.
        mirror = np.diag([1.0, np.sign(camera.fy), 1.0, 1.0])
        if not stamps:
            intrinsics = tensor(np.abs(camera.matrix))
            live, predicted = (
                slam.Frame(camera.height, camera.width, intrinsics, device) for _ in range(2)
            )
        live.set_data_from_image("depth", open3d.t.geometry.Image(tensor(frame.depth)))
        live.set_data_from_image("color", open3d.t.geometry.Image(tensor(frame.colour)))

        start = time.perf_counter()
        if stamps:
            try:
                step = model.track_frame_to_model(live, predicted, scale, _FAR_M, _DEPTH_GAP_M)
                world_from_camera = world_from_camera @ step.transformation
            except RuntimeError:  # a singular system: it keeps its last pose
                pass
        model.update_frame_pose(len(stamps), world_from_camera)
        model.integrate(live, scale, _FAR_M, _TRUNCATION_VOXELS)
        model.synthesize_model_frame(predicted, scale, _NEAR_M, _FAR_M, _TRUNCATION_VOXELS, False)
        total_s += time.perf_counter() - start

        stamps.append(frame.stamp)
        poses.append(mirror @ world_from_camera.numpy() @ mirror)
    return Trajectory(np.array(stamps), np.array(poses)), 1e3 * total_s / len(stamps)
