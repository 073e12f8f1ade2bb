"""What passes between the window and the process that opened it, as pickles on a pipe."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform


@dataclass(frozen=True, eq=False)
class Scene:
    """The map, and what is drawn with it."""

    cloud: Cloud
    trajectory: Trajectory
    camera: Camera | None
    graph_nodes: Array  # (n, 3), in order of birth
    light_bounds: Array  # (n, 2, 3)


@dataclass(frozen=True, eq=False)
class LiveFrame:
    """The latest frame of a live run."""

    map_from_camera: Transform | None
    images: NDArray[np.uint8]  # colour over depth: the input, and the prediction beside it


@dataclass(frozen=True)
class Status:
    """A line for the title, and more for the panel."""

    headline: str
    detail: str = ""
    running: bool = False  # whether there is a run to pause, step and save
    paused: bool = False


Message = Scene | LiveFrame | Status


class Event(Enum):
    """What the window reports to the process that opened it."""

    OPENED = auto()
    PAUSE = auto()  # or go on, if paused
    STEP = auto()
    SAVE = auto()
    CLOSED = auto()
    FAILED = auto()  # it ended without being closed
