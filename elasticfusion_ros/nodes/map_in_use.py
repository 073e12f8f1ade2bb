"""One map in the mapping node, from its start or loading to its results."""

from collections.abc import Callable
from pathlib import Path

from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.gpu.backend import Backend
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.navigation.occupancy import Occupancy
from elasticfusion_ros.nodes.loop_link import Asker
from elasticfusion_ros.outputs import model_writers, report_of
from elasticfusion_ros.results.export import SAVED_MAP_FILE
from elasticfusion_ros.results.folder import write_outcome
from elasticfusion_ros.results.outcome import Outcome
from elasticfusion_ros.saving import SavedMap, capture, new_mapper, read_map, restore
from elasticfusion_ros.statistics import Statistics


class MapInUse:
    """A reset or a load makes a new one, so nothing of the old map can linger."""

    def __init__(self, config: Config, workers: Workers, file: str | Path | None = None) -> None:
        if file:
            self.mapper, memory = restore(read_map(file), config, workers)
        else:
            self.mapper, memory = new_mapper(config, workers), LoopMemory()
        self.loops = Asker(self.mapper, memory)
        self.occupancy = Occupancy(self.mapper.glimpses, config.grid)
        self.statistics = Statistics()
        self.changed = False  # whether it holds anything that no `map.efmap` does
        self._config, self._threads = config, workers.threads

    def capture(self) -> SavedMap:
        """A copy to save."""
        return capture(self.mapper, self.loops.memory, self._config)

    def exporter(self, folder: Path, backend: Backend, mesh: bool) -> Callable[[], str]:
        """Copies the results now. The function writes them, on any thread, and says so."""
        mapper, config = self.mapper, self._config
        trajectory, cloud = mapper.path.trajectory(), mapper.model.cloud()
        report = report_of(
            mapper, self.statistics, self.loops.counts, backend, config, self._threads
        )
        timeline, lights = self.statistics.timeline(), mapper.lighting.lights
        grid = self.occupancy.grid()
        report["grid_has_floor"] = self.occupancy.has_floor
        outcome = Outcome(report, trajectory, cloud, timeline, lights, grid, camera=mapper.camera)
        more = {**model_writers(mapper, config, mesh)}
        more |= {SAVED_MAP_FILE: self.capture().write} if self.changed else {}
        return lambda: f"Wrote {', '.join(write_outcome(folder, outcome, more))} to {folder}"
