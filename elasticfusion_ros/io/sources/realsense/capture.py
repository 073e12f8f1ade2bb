"""A camera's streams while they run. The SDK's own threads fill its queues and write its bag.

No callback runs Python: one would wait for the interpreter while stopping waits for it.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from elasticfusion_ros.errors import InputError, OutputError
from elasticfusion_ros.io.sources.bags.realsense import seconds
from elasticfusion_ros.io.sources.realsense.device import Device, explaining, offers, rs
from elasticfusion_ros.io.sources.stamps import farthest_colour_s
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
SILENCE_S = 5.0  # a camera that sends nothing for so long is gone
BACKLOG = 8  # frames that wait while a loop closes; older ones are dropped
_IMU_BACKLOG = 4000
_POLL_MS = 50
_NOTABLE_FRAMES = 60  # in a row without colour, or without the bag growing


def check_bag(bag: Path) -> None:
    """Refuse a name that the SDK would not write, or under which it would replace a file."""
    if bag.suffix != ".db3":
        raise OutputError(
            f"The SDK writes its bags as .db3: give {Option.RECORD} {bag.with_suffix('.db3')}."
        )
    if bag.exists():
        raise OutputError(f"{bag} exists already: remove it, or give {Option.RECORD} another name.")


class Capture:
    """In this context the camera runs, and is recorded to `bag` if there is one."""

    def __init__(self, device: Device, bag: Path | None) -> None:
        self._device, self._bag = device, bag
        self._images = rs.frame_queue(2 * BACKLOG + 2, keep_frames=True)
        self._motions = rs.frame_queue(_IMU_BACKLOG, keep_frames=True)
        self._depths: deque[Any] = deque(maxlen=BACKLOG)
        self._colours: deque[Any] = deque(maxlen=2 * BACKLOG)
        self._playback = device.handle.as_playback() if device.played else None
        self._recorder: Any = None
        self._sensors: list[Any] = []
        self._force = [np.nan] * 3
        self._bag_bytes = self._unwritten = self._bare = 0

    def __enter__(self) -> "Capture":
        device = self._device
        try:
            self._record()
            if self._playback:  # which would begin with the first sensor
                self._playback.pause()
            try:
                self._start(device.inertial, self._motions, "start its IMU")
            except InputError as error:
                _log.warning("%s goes without its IMU. %s", device.name, error)
            images = [each for each in (device.colour, device.depth) if each is not None]
            self._start(images, self._images, f"start {device.name}")
            if self._playback:
                self._playback.resume()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        while self._sensors:
            _release(self._sensors.pop())
        if self._recorder and self._bag:
            self._recorder = None  # the SDK finishes the bag when nothing refers to it
            if not self._bag_bytes:  # a bag with no frame would only block the next try
                self._bag.unlink(missing_ok=True)

    def pairs(self) -> Iterator[tuple[Any, Any]]:
        """The SDK's depth frames, each with its colour frame or None, until no more come."""
        device, depths, colours = self._device, self._depths, self._colours
        if not self._wait(lambda: bool(depths), SILENCE_S):
            raise InputError(
                f"{device.name} sends no depth images: plug it in again, into a USB 3 port with no "
                f"hub, or give a lower {Option.FPS}."
            )
        self._watch_bag()
        period_s = 1 / device.depth.fps()

        def has_caught_up(colour: Any) -> bool:
            return bool(stamp_s(colour) > stamp_s(depths[0]) - period_s / 2)

        if device.colour and self._wait(lambda: bool(colours), SILENCE_S):  # it starts later
            while len(depths) > 1 and stamp_s(depths[0]) < stamp_s(colours[0]) - period_s / 2:
                depths.popleft()
        while self._wait(lambda: bool(depths), SILENCE_S):
            if colours and not self._bare:
                self._wait(lambda: has_caught_up(colours[-1]), 2 * period_s)
            depth = depths.popleft()
            self._watch_bag()
            yield depth, self._colour_at(stamp_s(depth), farthest_colour_s(period_s))

    def imu_samples(self) -> Iterator[list[float]]:
        """Those since the last call, for `RobotFeed`. Each of the gyro's has the latest force."""
        while frame := self._motions.poll_for_frame():
            data = frame.as_motion_frame().get_motion_data()
            if frame.profile.stream_type() == rs.stream.accel:
                self._force = [data.x, data.y, data.z]
            else:
                yield [stamp_s(frame), data.x, data.y, data.z, *self._force]

    def _record(self) -> None:
        if self._bag is None:
            return
        check_bag(self._bag)
        try:
            self._bag.parent.mkdir(parents=True, exist_ok=True)
            # Not compressed: the SDK's one thread for PNG would hold up the camera.
            self._recorder = rs.recorder(str(self._bag), self._device.handle, False)
        except (OSError, RuntimeError) as error:
            raise OutputError(
                f"Cannot write {self._bag} ({getattr(error, 'strerror', error)}): give "
                f"{Option.RECORD} another path."
            ) from error

    def _start(self, profiles: list[Any], queue: Any, aim: str) -> None:
        with explaining(aim):
            first = len(self._sensors)
            for sensor in (self._recorder or self._device.handle).sensors:
                if own := [each for each in profiles if offers(sensor, each)]:
                    sensor.open(own)
                    self._sensors.append(sensor)
            for sensor in self._sensors[first:]:
                sensor.start(queue)

    def _wait(self, is_ready: Callable[[], bool], limit_s: float) -> bool:
        """Take in all images that have come, and more until `is_ready` or the time is up."""
        deadline_s, frame = time.monotonic() + limit_s, self._images.poll_for_frame()
        while True:
            while frame:
                is_depth = frame.profile.stream_type() == rs.stream.depth
                (self._depths if is_depth else self._colours).append(frame)
                frame = self._images.poll_for_frame()
            if is_ready() or time.monotonic() > deadline_s:
                return is_ready()
            frame = self._images.try_wait_for_frame(_POLL_MS)[1]
            if not frame and self._has_ended():
                return False

    def _has_ended(self) -> bool:
        return bool(
            self._playback and self._playback.current_status() == rs.playback_status.stopped
        )

    def _colour_at(self, time_s: float, farthest_s: float) -> Any:
        nearest = min(self._colours, key=lambda each: abs(stamp_s(each) - time_s), default=None)
        if nearest is not None and abs(stamp_s(nearest) - time_s) <= farthest_s:
            self._bare = 0
            return nearest
        self._bare += 1
        if self._bare == _NOTABLE_FRAMES and self._device.colour:
            _log.warning(
                "%s sends no colour images of the same moment as its depth images, which are "
                "tracked by geometry alone: plug it in again, into a USB 3 port with no hub.",
                self._device.name,
            )
        return None

    def _watch_bag(self) -> None:
        """The SDK stops writing after an error, and goes on streaming."""
        if self._bag is None:
            return
        before, self._unwritten = self._bag_bytes, self._unwritten + 1
        with suppress(OSError):
            self._bag_bytes = self._bag.stat().st_size
        if self._bag_bytes > before:
            self._unwritten = 0
        elif self._unwritten == _NOTABLE_FRAMES:
            _log.warning("%s has stopped growing, and ends here: is its disk full?", self._bag)


def stamp_s(frame: Any) -> float:
    """When one of the SDK's frames was taken."""
    return seconds(frame.timestamp)


def _release(sensor: Any) -> None:
    for step in (sensor.stop, sensor.close):
        with suppress(RuntimeError):  # its cable is pulled, or it never started
            step()
