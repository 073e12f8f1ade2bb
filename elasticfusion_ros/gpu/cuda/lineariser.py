"""Tracking's work on pixels, with CUDA (Whelan et al., ElasticFusion, journal version, 3.3)."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import (
    USUAL_NOISE,
    DepthNoise,
    Pinhole,
    as_pinhole,
    as_rigid,
)
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.cuda.device import COLUMNS, SUMS, Buffer, Device, blocks_for
from elasticfusion_ros.gpu.cuda.views import DeviceView
from elasticfusion_ros.tracking.alignment.levels import cell_px, point_weight, pyramid
from elasticfusion_ros.tracking.alignment.normal_equations import NormalEquations, Terms

_FLOATS = 8  # in a `Point` and in a `Sample`


@dataclass(frozen=True, eq=False)
class DeviceLevel:
    """A source's points, or a target's samples."""

    view: DeviceView
    pinhole: Pinhole
    records: Buffer
    pixels_per_point: int = 1


class CudaLineariser:
    """A `Lineariser` whose pyramids stay on the device: an iteration brings back only its sums."""

    def __init__(self) -> None:
        self._device = Device()
        self._measured: WeakKeyDictionary[View, DeviceView] = WeakKeyDictionary()
        self.device = self._device.name

    def measure(
        self,
        camera: Camera,
        depth_m: Floats2,
        colour: Bytes3 | None,
        noise: DepthNoise = USUAL_NOISE,
    ) -> View:
        there = DeviceView.from_depth(self._device, camera, depth_m, colour, noise)
        # Fusion needs the view on the host, and so does the CPU if the device fails.
        vertices, normals = map(self._device.download, (there.vertices, there.normals))
        view = View(camera, vertices, normals, colour, None, noise)
        self._measured[view] = there
        return view

    def source_pyramid(self, view: View) -> list[DeviceLevel]:
        return [self._source_level(level) for level in self._pyramid(view)]

    def target_pyramid(self, view: View) -> list[DeviceLevel]:
        return [self._target_level(level) for level in self._pyramid(view)]

    def linearise(
        self, source: DeviceLevel, target: DeviceLevel, target_from_source: Transform, terms: Terms
    ) -> NormalEquations:
        device, count = self._device, source.records.shape[0]
        sums, totals = device.empty(blocks_for(count), SUMS), device.empty(SUMS, dtype=np.float64)
        into = target.records, target.pinhole, as_rigid(target_from_source)
        device.launch("sum_blocks", count, source.records, count, *into, terms, sums)
        device.launch("add_up", SUMS, sums, blocks_for(count), totals)
        found = device.download(totals)
        if not np.isfinite(found).all():
            raise BackendError("the device gave sums that are not finite")
        weight = point_weight(source.pixels_per_point)
        geometric, photometric = weight * found[: 2 * COLUMNS**2].reshape(2, COLUMNS, COLUMNS)
        tallies = found[2 * COLUMNS**2 : -2].tolist() + (weight * found[-2:]).tolist()
        return NormalEquations(geometric + photometric, photometric, *tallies)

    def _pyramid(self, view: View) -> list[DeviceView]:
        return pyramid(self._measured.get(view) or DeviceView.of(self._device, view))

    def _source_level(self, view: DeviceView) -> DeviceLevel:
        (width, height), cell = view.size, cell_px(view.camera)
        count = (width // cell) * (height // cell)
        points, images = (
            self._device.empty(count, _FLOATS),
            (view.vertices, view.normals, view.grey),
        )
        self._device.launch("choose_points", count, *images, width, height, cell, points)
        return DeviceLevel(view, as_pinhole(view.camera, view.noise), points, cell**2)

    def _target_level(self, view: DeviceView) -> DeviceLevel:
        count = view.grey.size
        image, images = self._device.empty(count, _FLOATS), (view.vertices, view.normals, view.grey)
        self._device.launch("interleave", count, *images, *view.size, image)
        return DeviceLevel(view, as_pinhole(view.camera, view.noise), image)
