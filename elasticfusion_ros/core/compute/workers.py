"""Threads that share one kernel's work."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.kernels import intrinsic

_Arguments = ParamSpec("_Arguments")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Tickets = Annotated[NDArray[np.int64], types.int64[::1]]
_MAX_USEFUL_THREADS = 4  # the kernels last about a millisecond: more threads mostly wait


@intrinsic
def take_ticket(typing_context: Any, tickets: Any) -> Any:
    """In a kernel: the number of the next piece of work, which no other thread gets."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = context.make_array(tickets)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", counter, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(tickets), generate


class Workers:
    """Runs a kernel on several threads, each taking tickets until none is left.

    What a piece of work computes must not depend on which thread takes it or when. Then results
    are the same at any thread count, and a core that is busy elsewhere holds nobody up.
    """

    def __init__(self, threads: int = 0) -> None:
        """`threads` counts the caller's own; 0 takes one per core, up to four."""
        self.threads = threads or min(_usable_cores(), _MAX_USEFUL_THREADS)
        _keep_images_on_the_heap()
        self._pool = ThreadPoolExecutor(max(self.threads - 1, 1), "elasticfusion")
        self.is_one_taken = False  # by another stage, whose core a helper would only compete for

    def share(
        self,
        kernel: Callable[Concatenate[Tickets, _Arguments], None],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> None:
        """Call `kernel(tickets, ...)` on every thread and wait until the work is done."""
        tickets = new_tickets()
        free = range(self.threads - 1 - self.is_one_taken)
        helpers = [self._pool.submit(kernel, tickets, *arguments, **named) for _ in free]
        try:
            kernel(tickets, *arguments, **named)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def map(self, job: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """The results in order, a few ahead of the caller."""
        with ThreadPoolExecutor(self.threads, "elasticfusion") as pool:
            jobs = (pool.submit(job, item) for item in items)
            ahead = deque(islice(jobs, 2 * self.threads))
            while ahead:
                ahead.extend(islice(jobs, 1))
                yield ahead.popleft().result()


def new_tickets() -> Tickets:
    """Tickets from zero, to run a shared kernel on the calling thread alone."""
    return np.zeros(1, np.int64)


def _keep_images_on_the_heap() -> None:
    """Spare each frame's images their page faults.

    glibc hands freed memory back to the system unless it has seen a larger block freed before.
    """
    np.empty(30 << 20, np.uint8)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
