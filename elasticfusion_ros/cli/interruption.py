"""Ctrl-C and SIGTERM, held back while a map is half updated or half saved."""

import signal
from types import FrameType

INTERRUPTED = 130


class Interruption:
    """In this context a signal sets `requested`; until `defer`, it raises KeyboardInterrupt too."""

    def __init__(self) -> None:
        self.requested = False
        self._deferred = False

    def __enter__(self) -> "Interruption":
        self._earlier = {
            number: signal.signal(number, self._handle)
            for number in (signal.SIGINT, signal.SIGTERM)
        }
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def defer(self) -> None:
        """Stop raising on a signal: from now on the caller polls `requested`."""
        self._deferred = True

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.requested = True
        if not self._deferred:
            raise KeyboardInterrupt
