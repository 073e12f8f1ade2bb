"""The signals that end a run, held back while a map is half updated or half saved."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

INTERRUPTED = 130
# A terminal that closes, and the warnings of job schedulers. `nohup` asks to ignore the first.
_UNLESS_IGNORED = [
    getattr(signal, name)
    for name in ("SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]


class Interruption:
    """In this context a signal sets `requested`; until `defer`, it raises KeyboardInterrupt too."""

    def __init__(self) -> None:
        self.requested = False
        self._deferred = False
        self._is_by_system = False

    def __enter__(self) -> "Interruption":
        heeded = [each for each in _UNLESS_IGNORED if signal.getsignal(each) != signal.SIG_IGN]
        self._earlier = {
            number: signal.signal(number, self._handle)
            for number in (signal.SIGINT, signal.SIGTERM, *heeded)
        }
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    @property
    def is_by_hand(self) -> bool:
        """Whether the request came only from Ctrl-C or a window that was closed."""
        return self.requested and not self._is_by_system

    def defer(self) -> None:
        """Stop raising on a signal: from now on the caller polls `requested`."""
        self._deferred = True

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Raise on a further signal, during work that nothing is lost by cutting short."""
        deferred, self._deferred = self._deferred, False
        try:
            yield
        finally:
            self._deferred = deferred

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.requested = True
        self._is_by_system |= number != signal.SIGINT
        if not self._deferred:
            raise KeyboardInterrupt
