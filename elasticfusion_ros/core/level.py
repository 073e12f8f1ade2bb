"""Which way is up."""

from dataclasses import dataclass

from elasticfusion_ros.core.geometry.transforms import Array


@dataclass(frozen=True, eq=False)
class Upright:
    """What the robot knows of the vertical at one frame."""

    source: str  # "gravity" or "tf"
    up: Array  # a unit vector in the camera's frame


@dataclass(frozen=True)
class Level:
    """The state of the map's alignment with gravity and the floor."""

    source: str | None = None  # of its z axis: "gravity", "tf", "floor" or "loaded"
    has_floor: bool = False  # whether a floor was put at z = 0
    settled: bool = False  # the frame will not move again

    def summary(self) -> dict[str, object]:
        """As `report.json` gives it."""
        return {"source": self.source, "floor": self.has_floor}
