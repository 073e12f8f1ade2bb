"""The window's process. `link.py` starts it, and is at the other end of its input and output."""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from typing import NoReturn

from elasticfusion_ros.viewer.messages import Event, Message, Status

_NICENESS = 10  # mapping comes first
_CPU_SHARE, _MAX_REST_S = 0.2, 3.0  # while a run goes on: drawing in software is slow


class _Rest:
    """Throttles updates during a run, so that drawing takes only a share of one core."""

    def __init__(self) -> None:
        self._since_s = self._cpu_s = 0.0

    def is_over(self, status: Message | None) -> bool:
        now_s, cpu_s = time.monotonic(), time.process_time()
        is_busy = not isinstance(status, Status) or (status.running and not status.paused)
        owed_s = min((cpu_s - self._cpu_s) / _CPU_SHARE, _MAX_REST_S)
        if is_busy and now_s - self._since_s < owed_s:
            return False
        self._since_s, self._cpu_s = now_s, cpu_s
        return True


def _end(status: int) -> NoReturn:
    sys.stderr.flush()
    os._exit(status)  # Open3D's renderer may crash as Python shuts down


def _receive(inbox: dict[type, Message]) -> None:
    try:
        while True:
            message = pickle.load(sys.stdin.buffer)
            inbox[type(message)] = message
    finally:  # the other end is gone
        _end(0)


def main(mode: str, title: str) -> None:
    """Show the newest message of each kind, until the window is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the process that saves the map
    if sys.platform != "win32":
        os.nice(_NICENESS)
    events = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever Open3D prints must stay out of the pipe
    inbox: dict[type, Message] = {}
    threading.Thread(target=_receive, args=[inbox], daemon=True).start()

    def tell(event: Event) -> None:
        events.write(pickle.dumps(event))
        if event is Event.CLOSED:
            _end(0)

    from elasticfusion_ros.viewer.window import Window

    window = Window(title, mode == "live", tell)
    tell(Event.OPENED)
    rest = _Rest()
    while True:
        if inbox and rest.is_over(inbox.get(Status)):
            for kind in list(inbox):
                window.show(inbox.pop(kind))
        window.tick()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception:
        traceback.print_exc()
        _end(1)
