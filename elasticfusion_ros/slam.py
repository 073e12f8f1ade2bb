"""The stages, called in order in one process."""

import logging
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.compute.kernels import load_kernels
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.exchange.cloud import Cloud
from elasticfusion_ros.exchange.directions import Direction
from elasticfusion_ros.exchange.frame import Frame
from elasticfusion_ros.exchange.grid import OccupancyGrid
from elasticfusion_ros.exchange.lights import Light
from elasticfusion_ros.exchange.loops import ModelViews
from elasticfusion_ros.exchange.mesh import Mesh
from elasticfusion_ros.exchange.tracking import Tracking
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.geometry.transforms import Transform
from elasticfusion_ros.gpu.backend import Backend
from elasticfusion_ros.loops.closer import LoopCloser
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.mapping.models import directions_of, mesh_of
from elasticfusion_ros.odometry.odometry import Odometry
from elasticfusion_ros.outputs import model_writers, report_of
from elasticfusion_ros.results.evaluation import evaluate_if_possible
from elasticfusion_ros.results.export import SAVED_MAP_FILE, TRAJECTORY_FILE, check_unused
from elasticfusion_ros.results.folder import write_outcome
from elasticfusion_ros.results.losses import Losses
from elasticfusion_ros.results.outcome import Outcome
from elasticfusion_ros.saving import SavedMap, capture, new_mapper, read_map, restore, write_map
from elasticfusion_ros.statistics import Statistics

if TYPE_CHECKING:
    from elasticfusion_ros.lights.estimator import LightEstimator
    from elasticfusion_ros.navigation.occupancy import Occupancy

_log = logging.getLogger(__name__)
_FARTHEST_M = 3e4  # float32 has steps of 2 mm here


class Slam:
    """Dense RGB-D SLAM. On the CPU, the same frames give the same result at any thread count.

    Call it from one thread at a time. The first one made on a machine compiles the kernels.

    Args:
        config: The settings; those in a loaded map are not used.
        load: A saved map to go on from, or the output folder that holds it.
        localize: Track in the loaded map and leave it as it is.
    """

    def __init__(
        self,
        config: Config | None = None,
        *,
        load: str | PathLike[str] | None = None,
        localize: bool = False,
    ) -> None:
        if not isinstance(config, Config | None):
            raise ConfigError(
                f"The settings are a {type(config).__name__}: give a Config, such as "
                "Config(input={'max_depth_m': 3.5}), and a saved map as `load`."
            )
        if localize and load is None:
            raise InputError("There is no map to localise in: name one with `load`.")
        saved = None if load is None else read_map(load)
        self.config = config or Config()
        load_kernels()
        self._workers = Workers(self.config.compute.threads)
        self._backend = Backend(self.config, self._workers)
        self._odometry = Odometry(self.config, self._workers, lineariser=self._backend.lineariser)
        if saved:
            self._mapper, memory = restore(saved, self.config, self._workers)
        else:
            self._mapper, memory = new_mapper(self.config, self._workers), LoopMemory()
        self._mapper.localising = localize
        self._backend.serve(self._mapper.model)
        _log.info("%s", self._backend.describe())
        self._closer = LoopCloser(self.config, self._workers, memory)
        self._views: ModelViews | None = None  # that wait for the closer
        self._estimator = _light_estimator(self.config)
        self._statistics = Statistics()
        self._losses = Losses(self.config.input, has_loaded_map=saved is not None)

    def process(self, frame: Frame, pose: ArrayLike | None = None) -> Tracking:
        """Track a frame and add it to the map. A frame that cannot be tracked is marked lost.

        Given `pose`, a 4x4 camera-to-world matrix, the frame is fused there and not tracked.
        """
        odometry, mapper, stage = self._odometry, self._mapper, self._statistics.stage
        map_from_camera = _rigid_or_none(pose)
        with stage("loops"):
            self._close_loop()
        with stage("tracking"):
            odometry_pose, tracked = odometry.track(frame, map_from_camera)
        if tracked:
            with stage("fusion"):
                mapper.fuse(tracked)
        if tracked and pose is None:
            with stage("prediction"):
                if prediction := mapper.predict_if_due():
                    odometry.accept(prediction)
            with stage("loops"):
                self._views = mapper.snapshot()
                if not self._loop_can_wait():
                    self._close_loop()
        if tracked and self._estimator:
            with stage("lights"):
                if (seen := mapper.reflections()) and (lights := self._estimator.estimate(seen)):
                    mapper.accept(lights)
        with stage("tracking"):
            tracking = mapper.locate(odometry_pose)
        self._statistics.end_frame(tracking)
        self._losses.add(frame, is_lost=tracking.pose is None)
        return tracking

    def _loop_can_wait(self) -> bool:
        """Until the next frame, which has less to do. A lost camera and a new map cannot."""
        is_placed = self._views is not None and self._views.map_from_camera is not None
        return is_placed and bool(self._closer.memory.places.keyframes)

    def _close_loop(self) -> None:
        views, self._views = self._views, None
        closure = self._closer.close(views).closure if views else None
        if closure and self._mapper.apply(closure):
            self._closer.memory.follow(closure)
            if prediction := self._mapper.predict():
                self._odometry.accept(prediction)

    def moving_mask(self) -> NDArray[np.bool_] | None:
        """The last frame's pixels that lie before the map's surface; None unless it was tracked."""
        return self._odometry.moving_mask()

    def trajectory(self) -> Trajectory:
        """The optical frame's loop-corrected pose in the map, for each frame that was not lost."""
        return self._mapper.path.trajectory()

    def cloud(self) -> Cloud:
        """A copy of the stable surfels, or of points on a volume's surface."""
        return self._mapper.model.cloud()

    def directions(self) -> list[Direction]:
        """The segments of a `directional` map, as `cloud` numbers them; other models have none."""
        return directions_of(self._mapper.model) or []

    def mesh(self) -> Mesh:
        """The map's surface as coloured triangles. It takes seconds."""
        return mesh_of(self._mapper.model, self.config)

    def grid(self) -> OccupancyGrid:
        """A copy of the occupancy grid. Each call draws only what is new since the last."""
        return self._occupancy.grid()

    @cached_property
    def _occupancy(self) -> "Occupancy":
        from elasticfusion_ros.navigation.occupancy import Occupancy  # it brings kernels

        return Occupancy(self._mapper.glimpses, self.config.grid)

    def lights(self) -> list[Light]:
        """The light sources found with `lights.enabled`, and those of a loaded map."""
        return self._mapper.lighting.lights

    @property
    def surfel_count(self) -> int:
        """How many surfels `cloud` would give. It reads the whole map."""
        return len(self._mapper.model)

    @property
    def mapper(self) -> Mapper:
        """For this package's viewer to read. It is no part of the public API."""
        return self._mapper

    def report(self) -> dict[str, Any]:
        """The content of `report.json`."""
        parts = self._mapper, self._statistics, self._closer.counts(), self._backend, self.config
        report = report_of(*parts, self._workers.threads)
        return {**report, "loss_cause": self._losses.likeliest_cause()}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the map alone, for `load`. A failure leaves an old file whole."""
        if not self.surfel_count:
            check_unused(Path(path), Path(path, SAVED_MAP_FILE))
        write_map(path, self._capture())

    def export(
        self,
        folder: str | PathLike[str],
        extra_report: Mapping[str, Any] | None = None,
        *,
        grid: bool = False,
        mesh: bool = False,
        ground_truth: Trajectory | None = None,
    ) -> list[str]:
        """Write the results and give the files' names. A failure leaves old files whole."""
        if not isinstance(ground_truth, Trajectory | None):
            raise InputError(
                "The ground truth is no trajectory: give a recording's `ground_truth`."
            )
        trajectory, timeline = self.trajectory(), self._statistics.timeline()
        errors = evaluate_if_possible(trajectory, ground_truth)
        report = {**self.report(), "evaluation": errors and errors.figures()}
        report |= extra_report or {}
        cells = self.grid() if grid else None
        report["grid_has_floor"] = self._occupancy.has_floor if grid else None
        cloud, camera = self.cloud(), self._mapper.camera
        if not len(cloud) or not len(trajectory):
            check_unused(Path(folder, TRAJECTORY_FILE), Path(folder, SAVED_MAP_FILE))
        outcome = Outcome(report, trajectory, cloud, timeline, self.lights(), cells, errors, camera)
        more = {**model_writers(self._mapper, self.config, mesh)}
        more |= {} if self._mapper.localising else {SAVED_MAP_FILE: self._capture().write}
        return write_outcome(Path(folder), outcome, more)

    def _capture(self) -> SavedMap:
        return capture(self._mapper, self._closer.memory, self.config)


def _light_estimator(config: Config) -> "LightEstimator | None":
    if not config.lights.enabled:
        return None
    from elasticfusion_ros.lights.estimator import LightEstimator  # it brings kernels

    load_kernels()
    return LightEstimator(config.lights)


def _rigid_or_none(pose: ArrayLike | None) -> Transform | None:
    if pose is None:
        return None
    try:
        matrix = np.array(pose, np.float64)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape == (4, 4) and np.isfinite(matrix).all():
        if (distance_m := np.abs(matrix[:3, 3]).max()) > _FARTHEST_M:
            raise InputError(
                f"A pose lies {distance_m:.3g} m from the origin, where the map's 32-bit numbers "
                "are too coarse: give poses in metres, less the position of the first."
            )
        rotation = matrix[:3, :3]
        orthonormal = np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3)
        if orthonormal and np.linalg.det(rotation) > 0 and np.allclose(matrix[3], (0, 0, 0, 1)):
            return matrix
    raise InputError("The pose is not a rigid transform: give a 4x4 camera-to-world matrix.")
