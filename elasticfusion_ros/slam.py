"""All stages in one process: the public API."""

import logging
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.directions import Direction
from elasticfusion_ros.core.distances import Distances
from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import FARTHEST_M, Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, nearest_rotation
from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.core.tracking import Tracking
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.io.exports.claim import claimed
from elasticfusion_ros.io.exports.export import SAVED_MAP_FILE, check_unused
from elasticfusion_ros.io.exports.folder import add_results
from elasticfusion_ros.io.exports.mesh_file import mesh_writers
from elasticfusion_ros.io.saved_maps import culled, read_map, write_map
from elasticfusion_ros.layers.obstacles.finder import ObstacleFinder
from elasticfusion_ros.pipeline import Pipeline
from elasticfusion_ros.results import Results

_log = logging.getLogger(__name__)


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
        saved = culled(saved) if saved and not localize else saved
        self.config = config = config or Config()
        workers = Workers(config.compute.threads)
        devices = Devices(config, workers)
        mode = Mode.LOCALISATION if localize else Mode.MAPPING
        # Like `backend`, it is no part of the public API.
        self.pipeline = Pipeline(Backend(config, workers, devices, saved, mode), workers)
        self._obstacles = ObstacleFinder()
        _log.info("%s", devices.describe())

    @property
    def backend(self) -> Backend:
        """With all frames mapped, until the next is given."""
        return self.pipeline.at_rest()

    def process(self, frame: Frame, pose: ArrayLike | None = None) -> Tracking:
        """Track a frame and add it to the map. A frame that cannot be tracked is marked lost.

        Given `pose`, a 4x4 camera-to-world matrix, the frame is fused there and not tracked.
        It returns with the pose, and mapping goes on beside the caller: other calls wait for that.
        """
        return self.pipeline.process(frame, _rigid_or_none(pose))

    def moving_mask(self) -> NDArray[np.bool_] | None:
        """The last frame's pixels that show something moving; None unless it was tracked."""
        return self.pipeline.tracker.moving_mask()

    def obstacles(self) -> NDArray[np.float32]:
        """What blocks a robot in the last frame, even a lost one: (n, 3) in its optical frame."""
        if (sight := self.pipeline.tracker.sight()) is None:
            return np.zeros((0, 3), np.float32)
        return self._obstacles.find(sight, self.config.grid).points

    def trajectory(self) -> Trajectory:
        """The optical frame's loop-corrected pose in the map, for each frame that was not lost."""
        return Results(self.backend).trajectory()

    def cloud(self) -> Cloud:
        """A copy of the stable surfels, or of points on a volume's surface."""
        return Results(self.backend).cloud()

    def directions(self) -> list[Direction]:
        """The segments of a `directional` map, as `cloud` numbers them; other models have none."""
        return Results(self.backend).directions() or []

    def mesh(self) -> Mesh:
        """The map's surface as coloured triangles. It takes seconds."""
        return Results(self.backend).mesh()

    def grid(self) -> OccupancyGrid:
        """A copy of the occupancy grid. Each call draws only what is new since the last."""
        return self.backend.occupancy(Results(self.backend).map).grid()

    def distances(self, points: ArrayLike) -> Distances:
        """From (n, 3) points in the map to the nearest surface, with gradients; NaN if unknown.

        Each call works in only what has changed since the last.
        """
        is_one_map = not self.backend.atlas.graph.maps.any()  # choosing one reads the whole path
        chosen = self.backend.atlas.home if is_one_map else Results(self.backend).map
        return self.backend.distance_field(chosen).at(points)

    def lights(self) -> list[Light]:
        """The light sources found with `lights.enabled`, and those of a loaded map."""
        return Results(self.backend).lights()

    @property
    def surfel_count(self) -> int:
        """How many surfels `cloud` would give. It reads the whole map."""
        return Results(self.backend).surfel_count()

    def add_findings(self, findings: Iterable[Finding]) -> None:
        """Let the verdict include a recording's `findings`."""
        known = self.backend.input_findings
        known[:] = dict.fromkeys([*known, *findings])

    def report(self, extra_report: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The content of `report.json`."""
        return Results(self.backend).report(self.pipeline.detector.counts(), extra_report)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the map alone, for `load`. A failure leaves an old file whole."""
        if not self.surfel_count:
            check_unused(Path(path), Path(path, SAVED_MAP_FILE))
        write_map(path, self.backend.capture())

    def export(
        self,
        folder: str | PathLike[str],
        extra_report: Mapping[str, Any] | None = None,
        *,
        grid: bool = False,
        mesh: bool = False,
        ground_truth: Trajectory | None = None,
    ) -> list[str]:
        """Write the results and give the files' names. A failure leaves old files whole.

        The mesh is made last, when all else is on the disk.
        """
        if not isinstance(ground_truth, Trajectory | None):
            raise InputError(
                "The ground truth is no trajectory: give a recording's `ground_truth`."
            )
        report = self.report(extra_report)
        folder = Path(folder)
        write = Results(self.backend).export(folder, report, grid, False, ground_truth)
        with claimed(folder):
            written = write()
            return written + (add_results(folder, mesh_writers(self.mesh())) if mesh else [])


def _rigid_or_none(pose: ArrayLike | None) -> Transform | None:
    if pose is None:
        return None
    try:
        matrix = np.array(pose, np.float64)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape == (4, 4) and np.isfinite(matrix).all():
        if (distance_m := np.abs(matrix[:3, 3]).max()) > FARTHEST_M:
            raise InputError(
                f"A pose lies {distance_m:.3g} m from the origin, where the map's 32-bit numbers "
                "are too coarse: give poses in metres, less the position of the first."
            )
        rotation = matrix[:3, :3]
        orthonormal = np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3)
        if orthonormal and np.linalg.det(rotation) > 0 and np.allclose(matrix[3], (0, 0, 0, 1)):
            matrix[:3, :3] = nearest_rotation(rotation)  # or its error would add up over keyframes
            return matrix
    raise InputError("The pose is not a rigid transform: give a 4x4 camera-to-world matrix.")
