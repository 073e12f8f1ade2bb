"""Progress of work that may take minutes."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_FIRST_S, _INTERVAL_S = 1.0, 5.0
# Given items, their number and the activity's name, it counts them as they are taken.
Progress = Callable[[Iterable[Any], int, str], AbstractContextManager[Iterable[Any]]]


def silently(items: Iterable[Any], total: int, activity: str) -> Any:
    """A `Progress` that shows nothing."""
    return nullcontext(items)


def logged(items: Collection[_Item], activity: str) -> Iterator[_Item]:
    """The items, with a line in the log every few seconds."""
    due_s = time.monotonic() + _FIRST_S
    for done, item in enumerate(items):
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _INTERVAL_S
            _log.info("%s %d/%d", activity, done, len(items))
        yield item
