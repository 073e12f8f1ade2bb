"""Starts the window's process and talks to it, without ever waiting for it to draw."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from importlib.util import find_spec
from queue import Empty, SimpleQueue

from elasticfusion_ros.errors import INSTALL_OPEN3D, ViewerError
from elasticfusion_ros.viewer.messages import Event, Message

_DRIVERS = (
    "check that DISPLAY names a working display, and that Open3D has its libraries and a Vulkan "
    "driver (on Debian and Ubuntu: libegl1 libgl1 libusb-1.0-0 mesa-vulkan-drivers)"
)


def check_window(instead: str) -> None:
    """Raise ViewerError now if there can be no window. `instead` is what to do without one."""
    lacks = {}
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        lacks["a display"] = "run it on a desktop"
    if find_spec("open3d") is None:
        lacks["Open3D"] = INSTALL_OPEN3D
    if lacks:
        raise ViewerError(
            f"The viewer needs {' and '.join(lacks)}: {', and '.join(lacks.values())}; "
            f"or {instead}."
        )


class WindowLink:
    """A context manager that opens the window, and exchanges messages with it."""

    def __init__(self, title: str, live: bool, instead: str) -> None:
        check_window(instead)
        self._arguments = ["live" if live else "saved", title]
        self._instead = instead
        self._events: SimpleQueue[Event] = SimpleQueue()
        self._unsent: dict[type, bytes] = {}  # the newest of each kind
        self._to_send: SimpleQueue[type | None] = SimpleQueue()

    def __enter__(self) -> "WindowLink":
        self._output = tempfile.TemporaryFile()  # for its libraries' chatter
        self._process = subprocess.Popen(
            [sys.executable, "-m", __package__, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
        )
        self._threads = [threading.Thread(target=job) for job in (self._listen, self._talk)]
        for thread in self._threads:
            thread.start()
        try:
            if self._events.get() is not Event.OPENED:
                raise self.failure("did not open")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._process.kill()
        self._to_send.put(None)
        for thread in self._threads:
            thread.join()
        self._process.wait()
        self._output.close()

    def send(self, message: Message) -> None:
        """Queue a message, replacing any unsent one of the same type."""
        self._unsent[type(message)] = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._to_send.put(type(message))

    def event(self, wait_s: float | None = 0.0) -> Event | None:
        """The window's next event. `CLOSED` or `FAILED` is the last."""
        try:
            return self._events.get(timeout=wait_s)
        except Empty:
            return None

    def failure(self, what: str = "has failed") -> ViewerError:
        """After `FAILED`: the end of the window's output, and the remedy."""
        status = self._process.wait()
        self._output.seek(0)
        lines = self._output.read().decode(errors="replace").strip().splitlines()
        cause = lines[-1].strip() if lines and status > 0 else f"status {status}"
        return ViewerError(f"The window {what} ({cause}): {_DRIVERS}; or {self._instead}.")

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            event = None
            try:
                while event is not Event.CLOSED:
                    self._events.put(event := pickle.load(pipe))
            except (EOFError, pickle.UnpicklingError):
                self._events.put(Event.FAILED)

    def _talk(self) -> None:
        assert self._process.stdin
        with (
            contextlib.suppress(OSError),
            self._process.stdin as pipe,
        ):  # `_listen` tells of its end
            while kind := self._to_send.get():
                pipe.write(self._unsent.pop(kind, b""))
                pipe.flush()
