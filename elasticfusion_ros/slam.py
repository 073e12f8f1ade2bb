"""The stages, called in order in one process."""

from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.compute.kernels import load_kernels
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.exchange.cloud import Cloud
from elasticfusion_ros.exchange.frame import Frame
from elasticfusion_ros.exchange.tracking import Tracking
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.geometry.transforms import Transform
from elasticfusion_ros.loops.closer import LoopCloser
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.surfels.surfel_map import SurfelMap
from elasticfusion_ros.odometry.odometry import Odometry
from elasticfusion_ros.results.export import write_results
from elasticfusion_ros.statistics import Statistics, loop_summary


class Slam:
    """Dense RGB-D SLAM. The same frames give the same result, at any number of threads.

    Call it from one thread at a time. The first one made on a machine compiles the kernels.
    """

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        load_kernels()
        self._workers = Workers(self.config.compute.threads)
        self._odometry = Odometry(self.config, self._workers)
        self._mapper = Mapper(SurfelMap(self.config, self._workers), self.config.loops)
        self._closer = LoopCloser(self.config, self._workers)
        self._statistics = Statistics()
        self._working_size: list[int] | None = None

    def process(self, frame: Frame, pose: ArrayLike | None = None) -> Tracking:
        """Track a frame and add it to the map. A frame that cannot be tracked is marked lost.

        Given `pose`, a 4x4 camera-to-world matrix, the frame is fused there and not tracked.
        """
        odometry, mapper, stage = self._odometry, self._mapper, self._statistics.stage
        with stage("tracking"):
            odometry_pose, tracked = odometry.track(frame, _rigid_or_none(pose))
        if tracked:
            self._working_size = [tracked.view.camera.width, tracked.view.camera.height]
            with stage("fusion"):
                mapper.fuse(tracked)
        if tracked and pose is None:
            with stage("prediction"):
                prediction = mapper.predict()
            with stage("loops"):
                views = mapper.snapshot()
                if views and (closure := self._closer.close(views)) and mapper.apply(closure):
                    self._closer.follow(closure)
                    prediction = mapper.predict()
            if prediction:
                odometry.accept(prediction)
        with stage("tracking"):
            tracking = mapper.locate(odometry_pose)
        self._statistics.end_frame(tracking.state)
        return tracking

    def trajectory(self) -> Trajectory:
        """The optical frame's loop-corrected pose in the map, for each frame that was not lost."""
        return self._mapper.path.trajectory()

    def cloud(self) -> Cloud:
        """A copy of the stable surfels."""
        return self._mapper.model.cloud()

    @property
    def surfel_count(self) -> int:
        """How many surfels `cloud` would give. It reads the whole map."""
        return len(self._mapper.model)

    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        return {
            **self._statistics.summary(),
            **loop_summary(self._closer.counts(), map(asdict, self._mapper.closures)),
            "surfels": self.surfel_count,
            "backend": "cpu",
            "threads": self._workers.threads,
            "working_size": self._working_size,
            "settings": self.config.model_dump(),
        }

    def export(
        self, folder: str | PathLike[str], extra_report: Mapping[str, Any] | None = None
    ) -> None:
        """Write `trajectory.txt`, `map.ply` and `report.json`. A failure leaves old files whole."""
        cloud = self.cloud()
        write_results(
            Path(folder), self.trajectory(), cloud, {**self.report(), **(extra_report or {})}
        )


def _rigid_or_none(pose: ArrayLike | None) -> Transform | None:
    if pose is None:
        return None
    matrix = np.array(pose, np.float64)
    if matrix.shape == (4, 4) and np.isfinite(matrix).all():
        rotation = matrix[:3, :3]
        orthonormal = np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3)
        if orthonormal and np.linalg.det(rotation) > 0 and np.allclose(matrix[3], (0, 0, 0, 1)):
            return matrix
    raise InputError("The pose is not a rigid transform: give a 4x4 camera-to-world matrix.")
