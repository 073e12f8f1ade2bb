"""A surfel map that tests can show walls to, fill by hand and read field by field."""

import numpy as np
import pytest

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.surfels.chunks import CHUNK, COLOUR_STEPS, SURFELS
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap

SETTINGS = {"stable_confidence": 2, "unstable_lifetime_s": 1, "active_window_s": 10}
GROUPS = {
    "position": ("x", "y", "z"),
    "normal": ("nx", "ny", "nz"),
    "rgb": ("red", "green", "blue"),
}
DEFAULTS = {"normal": (0, 0, -1), "rgb": (200, 100, 50), "radius_m": 0.035, "confidence": 5}


class Bench(SurfelMap):
    def __init__(self, size=(80, 60), *, flip=1, threads=1, pager=None):
        super().__init__(Config(mapping=SETTINGS), Workers(threads), pager=pager)
        width, height = size
        cx, cy = 0.49 * width, 0.5 * height
        self.camera = Camera(width=width, height=height, fx=width, fy=flip * width, cx=cx, cy=cy)
        self.shape = height, width

    def view(self, depth_m=2.0, rgb=(200, 100, 50)):
        colour = None if rgb is None else np.full((*self.shape, 3), rgb, np.uint8)
        return View.from_depth(self.camera, np.full(self.shape, depth_m, np.float32), colour)

    def watch(self, times_s, *view, pose=None):
        for time_s in times_s:
            self.fuse(self.view(*view), np.eye(4) if pose is None else pose, time_s)

    def predicted(self, pose=None):
        return self.predict(self.view(0, 0), np.eye(4) if pose is None else pose)

    def pixels(self, points):
        """The (u, v) of (n, 3) points in the camera's frame."""
        return (self.camera.matrix @ points.T)[:2] / points[:, 2]

    def plant(self, position, **fields):
        """Append surfels. A field is one value for all, or one each."""
        store, fields = (
            self.store,
            {**DEFAULTS, "weight": 1, "spacing": 1, **fields, "position": position},
        )
        fields["rgb"] = COLOUR_STEPS * np.array(fields["rgb"])
        for group, names in GROUPS.items():
            fields.update(zip(names, np.transpose(fields.pop(group)), strict=True))
        slots = store.reserve(len(position))
        places = store.summaries["count"][slots[0]] + np.arange(len(position))
        for name in SURFELS.names:
            store.chunks[name][slots[places // CHUNK], places % CHUNK] = fields.get(name, 0)
        store._summarise(slots)

    def surfels(self):
        """Every field of every surfel, oldest first, after checking the store's bookkeeping."""
        store = self.store
        chunks, summaries = store.chunks[store.order], store.summaries[store.order]
        used = chunks["confidence"] > 0
        assert len(set(store.order)) == len(store.order)
        assert (used == (np.arange(CHUNK) < summaries["count"][:, None])).all()
        assert used.sum() == len(store) == np.count_nonzero(store.chunks["confidence"])
        for axis, name in enumerate("xyz"):
            beyond = np.abs(chunks[name] - summaries["centre"][:, [axis]])
            assert (beyond <= summaries["half_size"][:, [axis]] + 1e-4)[used].all()
        assert (chunks["seen_s"] >= summaries["first_seen_s"][:, None])[used].all()
        assert (chunks["seen_s"] <= summaries["last_seen_s"][:, None])[used].all()

        fields = {name: chunks[name][used].astype(float) for name in SURFELS.names}
        for group, names in GROUPS.items():
            fields[group] = np.column_stack([fields.pop(name) for name in names])
        fields["rgb"] /= COLOUR_STEPS
        assert (np.diff(fields["born_s"]) >= 0).all()
        return fields


@pytest.fixture(scope="session")
def new_bench():
    return Bench


@pytest.fixture
def bench():
    return Bench()
