"""Results go to standard output; progress, warnings and errors to standard error."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, TypeVar

from rich.console import Console

from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.wording import FrontEnd

_Item = TypeVar("_Item")
_PLAIN_PROGRESS_STEPS, _ENDLESS_STEP = 10, 300

# Messages hold users' paths: no markup in them, and no line breaks that would spoil copying.
_errors = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
_results = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


def note(message: str, style: str | None = None) -> None:
    """Tell the user something on standard error."""
    _print(_errors, message, style)


def show(result: str) -> None:
    """Print a result."""
    _print(_results, result)


def deliver(result: str) -> None:
    """Print a result that is in no file, so that a failure to do so is an error."""
    show(result)
    fault = getattr(sys.stdout, "fault", None)
    if fault and not isinstance(fault, BrokenPipeError):  # whose reader has had enough
        raise OutputError(f"Cannot print the result ({fault.strerror}): send it elsewhere.")


def _print(console: Console, text: str, style: str | None = None) -> None:
    text = FrontEnd.COMMAND_LINE.word(text)
    # A path need not be valid in the terminal's encoding.
    encodable = text.encode(console.encoding, "backslashreplace").decode(console.encoding)
    console.print(encodable, style=style)


class _Tolerant:
    """A stream that keeps its first `fault`, and from then on throws away what it is given."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.fault: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            self.fault = self.fault or error
            # Python flushes the stream as it exits, and child processes write to it too.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        self.write("")


@contextmanager
def tolerating_faults() -> Iterator[None]:
    """Go on without the terminal when it hangs up, a pipe closes, or a log fills its disk."""
    # A stream that was closed at the start must not pass its number on to a file of results.
    while (free := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(free, True)
    with (
        open(free, "w") as nowhere,
        redirect_stdout(_Tolerant(sys.stdout or nowhere)),
        redirect_stderr(_Tolerant(sys.stderr or nowhere)),
    ):
        yield


class _LogHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()  # the verdict repeats what was found on opening

    def emit(self, record: logging.LogRecord) -> None:
        text = FrontEnd.COMMAND_LINE.word_record(record)
        if record.levelno < logging.WARNING:
            note(text)
        elif text not in self._warned:
            self._warned.add(text)
            note(f"Warning: {text}", style="yellow")


@contextmanager
def showing_logs() -> Iterator[None]:
    """Show what the package logs, such as the notice that it is compiling."""
    logger, handler = logging.getLogger("elasticfusion_ros"), _LogHandler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress(items: Iterable[_Item], total: int | None, activity: str) -> Iterator[Iterable[_Item]]:
    """`items`, counted by a bar on a terminal and by a few plain lines in a log."""
    if not _errors.is_terminal:
        yield _counted_plainly(items, total, activity)
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (activity, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with Progress(*columns, console=_errors, refresh_per_second=4, transient=True) as bar:
        task = bar.add_task(activity, total=total)

        def counted() -> Iterator[_Item]:
            for item in items:
                yield item
                bar.advance(task)

        yield counted()


def _counted_plainly(items: Iterable[_Item], total: int | None, activity: str) -> Iterator[_Item]:
    step = _ENDLESS_STEP if total is None else -(-total // _PLAIN_PROGRESS_STEPS)
    for done, item in enumerate(items, start=1):
        yield item
        if done % step == 0 or done == total:
            note(f"{activity} {done}" + ("" if total is None else f"/{total}"))
