"""Small volumes, exact views of simple shapes, and one simulated turn round a room."""

import numpy as np
import pytest

from elasticfusion_ros import Camera, Config, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.tsdf.tsdf_map import TsdfMap
from elasticfusion_ros.simulation import simulate


class Bench(TsdfMap):
    def __init__(self, *, flip=1, threads=1, **volume):
        super().__init__(Config(volume={"voxel_m": 0.02, **volume}), Workers(threads))
        self.camera = Camera(width=101, height=75, fx=90, fy=flip * 90, cx=49.3, cy=37.6)
        v, u = np.mgrid[:75, :101]
        self.rays = np.dstack([(u - 49.3) / 90, (v - 37.6) / (flip * 90), np.ones(u.shape)])

    def view(self, depth_m=1.0, rgb=(200, 100, 50)):
        colour = None if rgb is None else np.full(self.rays.shape, rgb, np.uint8)
        return View.from_depth(self.camera, np.full((75, 101), depth_m, np.float32), colour)

    def ball(self, pose, radius_m=0.3):
        """The depth image of a ball about the origin."""
        centre, squares = inverse(pose)[:3, 3], (self.rays**2).sum(axis=2)
        along = self.rays @ centre
        chord = along**2 - squares * (centre @ centre - radius_m**2)
        return np.where(chord > 0, (along - np.sqrt(np.abs(chord))) / squares, 0)

    def watch(self, times, *view, pose=None):
        for _ in range(times):
            self.fuse(self.view(*view), np.eye(4) if pose is None else pose, 0.0)

    def predicted(self, pose=None, guide_m=0.0):
        return self.predict(self.view(guide_m, 0), np.eye(4) if pose is None else pose).view


@pytest.fixture
def bench():
    return Bench


@pytest.fixture(scope="session")
def room():
    return simulate("room", width=160)


@pytest.fixture(scope="session")
def turn(room):
    return [room.frame(index) for index in range(0, len(room), 3)]


@pytest.fixture(scope="session")
def new_slam():
    def make(
        model,
        frames=(),
        *,
        load=None,
        localize=False,
        volume=(),
        threads=1,
        memory_mb=128,
        **groups,
    ):
        volume = {"voxel_m": 0.03, **dict(volume)}
        mapping = {"model": model, "active_window_s": 5, "memory_mb": memory_mb}
        config = Config(mapping=mapping, volume=volume, compute={"threads": threads}, **groups)
        slam = Slam(config, load=load, localize=localize)
        slam.trackings = [slam.process(frame) for frame in frames]
        return slam

    return make
