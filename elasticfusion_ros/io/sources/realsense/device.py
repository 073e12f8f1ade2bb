"""Finds a camera through the SDK, and chooses its streams."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.wording import Option

try:
    import pyrealsense2
except ImportError as error:
    raise InputError(
        f"A RealSense needs pyrealsense2, which does not load ({error}): install it with "
        "`pip install '.[realsense]'` in the checkout. On Linux it needs libusb-1.0-0 and libudev1."
        " On ARM it has wheels only for Python 3.10 and 3.12."
    ) from error

rs = pyrealsense2

_log = logging.getLogger(__name__)
_USB_DEVICES = Path("/sys/bus/usb/devices")
_GRANT_ACCESS = (
    "copy 99-realsense-libusb.rules from librealsense's config folder to /etc/udev/rules.d, run "
    "`sudo udevadm control --reload-rules`, and plug the camera in again"
)
_REFUSALS = "permission", "access", "power state"  # the last is what libusb's refusal becomes
_PIXELS = 848 * 480  # where a D400's depth is best
_RATE_HZ, _USB_2_RATE_HZ, _IMU_RATE_HZ = 30, 15, 200
_FORMATS = {  # the most convenient first
    rs.stream.depth: [rs.format.z16],
    rs.stream.color: [rs.format.rgb8, rs.format.bgr8, rs.format.rgba8, rs.format.bgra8],
    rs.stream.gyro: [rs.format.motion_xyz32f],
    rs.stream.accel: [rs.format.motion_xyz32f],
}


class Device:
    """A camera, or a bag that the SDK plays in its place.

    Attributes:
        handle: The SDK's device.
        played: The bag, if it is one.
        depth, colour: The SDK's profiles of the chosen streams. `colour` may be None.
        inertial: Those of the gyro and the accelerometer, where there are any.
    """

    def __init__(self, name: str, rate_hz: float | None, wants_colour: bool) -> None:
        """`name` is a serial number, a bag, or empty for the only camera."""
        self.played = Path(name).expanduser().absolute() if Path(name).suffix else None
        with explaining("open the RealSense"):
            self._context = rs.context()  # a device does not outlive it
            self.handle = _play(self._context, self.played) if self.played else self._find(name)
            self.name = _describe(self.handle)
            is_usb_2 = _info(self.handle, rs.camera_info.usb_type_descriptor).startswith("2")
            wanted_hz = rate_hz or (_USB_2_RATE_HZ if is_usb_2 else _RATE_HZ)
            self.depth = self._choose(rs.stream.depth, wanted_hz)
            if self.depth is None:
                raise InputError(f"{self.name} has no depth stream: use a depth camera.")
            self.colour = self._choose(rs.stream.color, self.depth.fps()) if wants_colour else None
            inertial = [
                self._choose(each, _IMU_RATE_HZ) for each in (rs.stream.gyro, rs.stream.accel)
            ]
            self.inertial = [each for each in inertial if each is not None]
            (sensor,) = (each for each in self.handle.sensors if offers(each, self.depth))
            self.depth_unit_m = float(sensor.get_option(rs.option.depth_units))
        if is_usb_2 and not self.played:
            _log.warning("%s is on USB 2, which is slow: use a USB 3 port and cable.", self.name)
        if rate_hz and rate_hz != self.depth.fps():
            raise InputError(
                f"{self.name} cannot take {rate_hz:g} frames a second: give {Option.FPS} one of "
                f"{sorted({each.fps() for each in self._profiles(rs.stream.depth)})}."
            )

    def _find(self, serial: str) -> Any:
        listed, found, errors = self._context.query_devices(), [], []
        for index in range(len(listed)):
            try:
                found.append(listed[index])
            except RuntimeError as error:  # it may not be the one that is asked for
                errors.append(error)
        # The SDK also lists a laptop's own webcam.
        found = [each for each in found if _info(each, rs.camera_info.name) != "Platform Camera"]
        chosen = [each for each in found if serial in ("", _serial(each))]
        if len(chosen) == 1:
            return chosen[0]
        if errors and not chosen:
            raise errors[0]
        if found:
            trouble = "Several cameras are plugged in" if chosen else f"No camera is {serial}"
            names = sorted(
                f"realsense:{_serial(d)} ({_info(d, rs.camera_info.name)})" for d in found
            )
            raise InputError(f"{trouble}: give {' or '.join(names)}.")
        if product := _on_usb():
            raise InputError(
                f"{product} is plugged in, but this user cannot open it: {_GRANT_ACCESS}. A "
                "container needs /dev/bus/usb and /dev/video*."
            )
        raise InputError("No RealSense is plugged in: connect one to a USB 3 port.")

    def _profiles(self, stream: Any) -> list[Any]:
        profiles = (each for sensor in self.handle.sensors for each in sensor.profiles)
        return [p for p in profiles if p.stream_type() == stream and p.format() in _FORMATS[stream]]

    def _choose(self, stream: Any, rate_hz: float) -> Any:
        def misfit(profile: Any) -> tuple[float, ...]:
            video = profile.as_video_stream_profile()
            excess = video.width() * video.height() - _PIXELS if video else 0
            return (
                abs(profile.fps() - rate_hz),
                abs(excess),
                _FORMATS[stream].index(profile.format()),
            )

        return min(self._profiles(stream), key=misfit, default=None)


def offers(sensor: Any, profile: Any) -> bool:
    """Whether a stream is this sensor's. A D405 has depth and colour on one."""
    return any(each.unique_id() == profile.unique_id() for each in sensor.profiles)


def extrinsics(target: Any, source: Any) -> Transform:
    """`target_from_source`, for two streams' profiles."""
    stated, transform = source.get_extrinsics_to(target), np.eye(4)
    transform[:3, :3], transform[:3, 3] = np.reshape(stated.rotation, (3, 3)).T, stated.translation
    return transform


@contextmanager
def explaining(aim: str) -> Iterator[None]:
    """Turns the SDK's errors, which are all of one type, into one that has a remedy."""
    try:
        yield
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        remedy = "close other programs that use the camera, or plug it into another USB 3 port"
        if any(word in cause.lower() for word in _REFUSALS):
            remedy = _GRANT_ACCESS
        raise InputError(f"Cannot {aim} ({cause}): {remedy}.") from error


def _play(context: Any, bag: Path) -> Any:
    try:
        return context.load_device(str(bag))
    except RuntimeError as error:
        raise InputError(
            f"The SDK cannot play {bag} ({error}): give a bag of the RealSense Viewer or of "
            f"{Option.RECORD}."
        ) from error


def _info(device: Any, field: Any) -> str:
    return str(device.get_info(field)) if device.supports(field) else ""


def _serial(device: Any) -> str:
    return _info(device, rs.camera_info.serial_number)


def _describe(device: Any) -> str:
    return f"{_info(device, rs.camera_info.name) or 'RealSense'} {_serial(device)}".strip()


def _on_usb() -> str | None:
    """A RealSense that Linux lists. The SDK leaves out one that it may not open."""
    for file in _USB_DEVICES.glob("*/product"):
        with suppress(OSError):
            if "realsense" in (product := file.read_text(errors="replace")).lower():
                return product.strip()
    return None
