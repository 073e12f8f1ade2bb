"""The fourth stage: reflections in, lights out (journal paper, section 7.2)."""

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.lights import Light, Lights, Reflections
from elasticfusion_ros.layers.lights.clustering import find_lights
from elasticfusion_ros.layers.lights.voting import VoteGrid


class LightEstimator:
    """Finds lights where reflected rays meet bright geometry."""

    def __init__(self, config: LightsConfig) -> None:
        load_kernels(LightEstimator)
        self._config = config
        self.grid = VoteGrid(config.reach_m)
        self.lights: tuple[Light, ...] = ()

    def estimate(self, reflections: Reflections) -> Lights | None:
        """Add one frame's reflections. Returns new lights if they include a surface."""
        for correction in reflections.corrections:
            self.grid.follow(correction)
        if len(reflections.surface):
            self.grid.observe(reflections.camera_position, reflections.surface, reflections.greys)
        if len(reflections.origins):
            self.grid.vote(reflections.origins, reflections.directions)
        if not len(reflections.surface):
            return None
        self.lights = find_lights(self.grid.cells.used, self._config)
        return Lights(reflections.revision, self.lights)
