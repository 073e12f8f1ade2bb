"""How much memory the volumes may take."""

from elasticfusion_ros.config import VolumeConfig
from elasticfusion_ros.core.memory import machine_bytes

_SHARE_OF_MACHINE = 0.25  # saving makes a copy, and the robot has other work


def budget_bytes(config: VolumeConfig) -> float:
    """The setting, or else a share of what the machine or its container has."""
    return 1e6 * config.memory_mb or _SHARE_OF_MACHINE * machine_bytes()
