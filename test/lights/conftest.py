from types import SimpleNamespace

import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, Slam
from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points


@pytest.fixture(scope="session")
def camera():
    return Camera(width=160, height=120, fx=130, fy=130, cx=79.5, cy=59.5)


@pytest.fixture(scope="session")
def shove():
    """A large rigid motion of the map, as a matrix and as a deformation."""
    matrix = from_twist(np.array([3.03, -1.21, 0.42, 0.1, -0.2, 1.2]))
    positions = np.random.default_rng(0).uniform(-3, 3, (40, 3))
    changes = np.zeros((40, 3, 4))
    changes[:, :, :3] = matrix[:3, :3] - np.eye(3)
    changes[:, :, 3] = transform_points(matrix, positions) - positions
    nodes = TimedPoints(positions, np.linspace(0, 10, 40))
    return SimpleNamespace(matrix=matrix, deformation=Deformation(nodes, changes))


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
