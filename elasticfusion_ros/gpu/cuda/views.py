"""Views whose images are on the device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import DepthNoise, as_pinhole
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.gpu.cuda.device import Buffer, Device


@dataclass(frozen=True, eq=False)
class DeviceView:
    """The fields of a `View`, laid out alike."""

    device: Device
    camera: Camera
    vertices: Buffer
    normals: Buffer
    colour: Buffer | None
    masked: Buffer | None
    noise: DepthNoise

    @classmethod
    def of(cls, device: Device, view: View) -> DeviceView:
        """Upload a view."""
        images = view.vertices, view.normals, view.colour, view.masked
        vertices, normals, colour, masked = map(device.upload, images)
        return cls(device, view.camera, vertices, normals, colour, masked, view.noise)

    @classmethod
    def from_depth(
        cls,
        device: Device,
        camera: Camera,
        depth_m: Floats2,
        colour: Bytes3 | None,
        noise: DepthNoise,
    ) -> DeviceView:
        """As `View.from_depth`."""
        height, width = depth_m.shape
        depth, pixels, pinhole = device.upload(depth_m), depth_m.size, as_pinhole(camera, noise)
        across, smooth = device.empty(height, width), device.empty(height, width)
        device.launch("smooth", pixels, depth, pinhole, False, across)
        device.launch("smooth", pixels, across, pinhole, True, smooth)
        surface = device.empty(3, height, width), device.empty(3, height, width)
        device.launch("surface_from_depth", pixels, depth, smooth, pinhole, *surface)
        return cls(device, camera, *surface, device.upload(colour), None, noise)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.camera.width, self.camera.height

    @cached_property
    def grey(self) -> Buffer:
        """As `View.grey`."""
        grey = self.device.empty(self.camera.height, self.camera.width)
        self.device.launch("to_grey", grey.size, self.colour, self.masked, grey.size, grey)
        return grey

    @cached_property
    def halved(self) -> DeviceView:
        """As `View.halved`."""
        device, camera = self.device, self.camera.shrunk(2)
        height, width = camera.height, camera.width
        surface = device.empty(3, height, width), device.empty(3, height, width)
        whole = self.vertices, self.normals, *self.size
        device.launch("halve_surface", height * width, *whole, *surface)

        def halve(image: Buffer | None, channels: int) -> Buffer | None:
            if image is None:
                return None
            half = device.empty(height, width, channels, dtype=np.uint8)
            device.launch("halve_bytes", height * width, image, *self.size, channels, half)
            return half

        return DeviceView(
            device, camera, *surface, halve(self.colour, 3), halve(self.masked, 1), self.noise
        )
