"""Progress of work that is usually quick, and now and then takes minutes."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_FIRST_S, _INTERVAL_S = 1.0, 5.0


def logged(items: Collection[_Item], activity: str) -> Iterator[_Item]:
    """The items, with a line in the log every few seconds."""
    due_s = time.monotonic() + _FIRST_S
    for done, item in enumerate(items):
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _INTERVAL_S
            _log.info("%s %d/%d", activity, done, len(items))
        yield item
