"""The size to which frames shrink, and whether the memory takes it. It needs no kernel."""

import math

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.memory import process_bytes
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.wording import Option

_BYTES_PER_PIXEL = 400  # the views, their pyramids, and the surfels of the first frames


def shrink_factor(camera: Camera, config: InputConfig) -> int:
    """How many of the camera's pixels make the side of a working pixel."""
    return _factor(config, camera.width, camera.height)


def _factor(config: InputConfig, width: int, height: int) -> int:
    if config.working_width_px == 0:
        return 1
    width_if_4_by_3 = math.sqrt(width * height * 4 / 3)
    factor = round(width_if_4_by_3 / config.working_width_px)
    return max(1, min(factor, width, height))


def check_working_size(config: InputConfig, width: int, height: int) -> None:
    """Refuse frames that could not be tracked in all the memory that there is."""
    factor = _factor(config, width, height)
    width, height = width // factor, height // factor
    needed, present = _BYTES_PER_PIXEL * width * height, process_bytes()
    if needed > present:
        raise ConfigError(
            f"Working at {width}x{height} pixels takes about {needed / 1e9:.1f} GB "
            f"of memory, and there are {present / 1e9:.1f} GB: set input.working_width_px to 1280 "
            f"or less, but not 0,{Option.WITH_SETTING}."
        )
