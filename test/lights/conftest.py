from types import SimpleNamespace

import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, Slam
from elasticfusion_ros.core.geometry.transforms import from_twist


@pytest.fixture(scope="session")
def camera():
    return Camera(width=160, height=120, fx=130, fy=130, cx=79.5, cy=59.5)


@pytest.fixture(scope="session")
def shove(moves):
    """A large rigid motion of the map, as a matrix and as a correction."""
    matrix = from_twist(np.array([3.03, -1.21, 0.42, 0.1, -0.2, 1.2]))
    return SimpleNamespace(matrix=matrix, correction=moves(matrix))


@pytest.fixture(scope="session")
def lit():
    return Config(lights={"enabled": True})


@pytest.fixture(scope="session")
def slam(showroom, lit):
    """Leave it as it is."""
    slam = Slam(lit)
    for frame in showroom.frames:
        slam.process(frame)
    return slam
