"""Faults of a camera's clock: stamps that are missing, repeated, out of order, or that step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.sources.stamps import FRAME_S, Indices, counted

FASTEST_STEP_S = 1e-3  # faster times are those of a program that wrote the files
_REMEDY = "have the driver stamp each image by one steady clock"
_LARGE_S, _LARGE_STEPS = 0.5, 5  # no jitter moves a stamp by more than both
_SHUFFLED_SHARE = 0.2
_CROWDED_STEPS = 0.6  # where two stretches interleave, every other step is half or less
_WINDOW = 30  # frames, among which one was recorded without delay


@dataclass(frozen=True, eq=False)
class Clock:
    """A stream's images in the order in which they were taken.

    Attributes:
        order: Their indices in the recording.
        stamps_s: Their own stamps, or estimates in place of those that are of no use.
        shifts_s: What is added to each stamp to undo the clock's steps.
        lag_s: How long after that time an image is recorded, if the recorder ran in real time.
        is_sound: Whether all is as it was recorded, but for a step.
    """

    order: Indices
    stamps_s: Array
    shifts_s: Array
    lag_s: float | None = None
    findings: tuple[Finding, ...] = ()
    is_sound: bool = True

    @property
    def times_s(self) -> Array:
        """Steady times, which never go back."""
        return np.maximum.accumulate(self.stamps_s + self.shifts_s)


def mend(
    stamps_s: Array,
    name: str,
    received_s: Array | None = None,
    is_same: Callable[[int, int], bool] = lambda one, other: False,
) -> Clock:
    """The clock of the stream `name`, from its stamps in the order in which they were recorded.

    Args:
        received_s: The recorder's times, if it noted any.
        is_same: Whether two images of one stamp are one image, recorded twice.
    """
    count, findings = len(stamps_s), []
    if count < 2:
        return Clock(np.arange(count), stamps_s, np.zeros(count))

    def found(trouble: str, stamps: Array) -> None:
        findings.append(Finding(Cause.CLOCK, f"{trouble}: {_REMEDY}.", tuple(stamps.tolist())))

    if np.ptp(stamps_s) == 0:
        if received_s is not None and np.ptp(received_s) > count * FASTEST_STEP_S:
            stamps_s, lag_s, used = np.sort(received_s), 0.0, "the recorder's times serve"
        else:
            start_s = 0.0 if received_s is None else float(received_s[0])
            stamps_s, lag_s, used = start_s + counted(count), None, "they are taken in order"
        found(f"The images of {name} are not stamped, so {used}", np.empty(0))
        return Clock(np.arange(count), stamps_s, np.zeros(count), lag_s, tuple(findings), False)

    order = _without_copies(stamps_s, is_same)
    if copies := count - len(order):
        trouble = f"{copies} of the {count} images of {name} are copies of others, and are left out"
        advice = "record the topic once, and from one publisher"
        findings.append(Finding(Cause.CLOCK, f"{trouble}: {advice}."))
    stamps_s = stamps_s[order]
    arrivals_s = None if received_s is None else _if_real_time(received_s[order], stamps_s)

    if (useless := _useless(stamps_s)).any():
        stamps_s = _estimated(stamps_s, useless, arrivals_s)
        source = "their neighbours' stamps" if arrivals_s is None else "the recorder's times"
        found(
            f"{useless.sum()} of the {count} images of {name} repeat a stamp or have a wild one, "
            f"and are timed by {source}",
            stamps_s[useless],
        )
    is_shuffled = _is_shuffled(stamps_s)
    if is_shuffled:
        by_stamp = np.argsort(stamps_s, kind="stable")
        order, stamps_s = order[by_stamp], stamps_s[by_stamp]
        arrivals_s = None if arrivals_s is None else arrivals_s[by_stamp]

    steps_s = _steps_s(stamps_s, arrivals_s)
    if len(after := np.flatnonzero(steps_s)):
        first_s, more = steps_s[after[0]], f", and {len(after) - 1} more times" * (len(after) > 1)
        found(
            f"The clock of {name} steps {'back' if first_s < 0 else 'forward'} by "
            f"{abs(first_s):.3f} s after frame {after[0]}{more}. The frames are taken as recorded, "
            "and keep their stamps",
            stamps_s[after],
        )
    shifts_s = -np.cumsum(steps_s)
    lag_s = None if arrivals_s is None else float(np.median(arrivals_s - stamps_s - shifts_s))
    is_sound = not (is_shuffled or useless.any())
    return Clock(order, stamps_s, shifts_s, lag_s, tuple(findings), is_sound)


def in_step_with(other: Clock, clock: Clock) -> Array:
    """The clock's steady times, where a step that both streams took counts as the same."""
    theirs = np.unique(other.shifts_s)
    nearest = theirs[np.abs(clock.shifts_s[:, None] - theirs).argmin(axis=1)]
    is_shared = np.abs(nearest - clock.shifts_s) < 3 * period_s(other.stamps_s)
    is_shared &= (nearest == 0) == (clock.shifts_s == 0)
    return np.maximum.accumulate(clock.stamps_s + np.where(is_shared, nearest, clock.shifts_s))


def period_s(stamps_s: Array) -> float:
    """The usual step of stamps that rise for the most part."""
    steps_s = np.diff(stamps_s)
    return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else FRAME_S


def _large_s(stamps_s: Array) -> float:
    return max(_LARGE_S, _LARGE_STEPS * period_s(stamps_s))


def _without_copies(stamps_s: Array, is_same: Callable[[int, int], bool]) -> Indices:
    by_stamp = np.argsort(stamps_s, kind="stable")
    equal = np.flatnonzero(np.diff(stamps_s[by_stamp]) == 0)
    copies = [by_stamp[at + 1] for at in equal if is_same(by_stamp[at], by_stamp[at + 1])]
    return np.setdiff1d(np.arange(len(stamps_s)), copies)


def _if_real_time(received_s: Array, stamps_s: Array) -> Array | None:
    """The recorder's times, unless they stepped too, or are a converter's or a simulator's."""
    changes = np.flatnonzero(np.diff(stamps_s, prepend=np.nan))
    # Over several frames, since a recorder takes messages in bursts.
    ends = changes[:: max(1, min(len(changes) // 8, _WINDOW))]
    rate = np.median(np.diff(received_s[ends]) / np.fmax(np.diff(stamps_s[ends]), 1e-9))
    is_steady = (np.diff(received_s) >= 0).all() and 0.8 < rate < 1.25
    return received_s if is_steady else None


def _useless(stamps_s: Array) -> NDArray[np.bool_]:
    """Stamps that repeat the last, were not filled in, or lie far from all their neighbours."""
    near = np.lib.stride_tricks.sliding_window_view(np.pad(stamps_s, 2, "edge"), 5)
    large_s = _large_s(stamps_s)
    useless = np.abs(stamps_s - np.median(near, axis=1)) > large_s
    if (filled := stamps_s[stamps_s != 0]).min() > 1000 * large_s and len(filled) > 1:
        useless |= stamps_s == 0
    useless[1:] |= np.diff(stamps_s) == 0
    return useless if not useless.all() else ~useless


def _estimated(stamps_s: Array, useless: NDArray[np.bool_], arrivals_s: Array | None) -> Array:
    good, every = np.flatnonzero(~useless), np.arange(len(stamps_s))
    if arrivals_s is None:
        step_s = period_s(stamps_s[good]) / float(np.median(np.diff(good))) if good[1:].size else 0
        beyond = every - every.clip(good[0], good[-1])
        return np.asarray(np.interp(every, good, stamps_s[good]) + beyond * (step_s or FRAME_S))
    lags_s = arrivals_s[good] - stamps_s[good]
    if useless.mean() > 0.25:  # a coarse clock: even the first stamp of a run is rounded
        return arrivals_s - float(np.median(lags_s))
    return np.where(useless, arrivals_s - np.interp(every, good, lags_s), stamps_s)


def _is_shuffled(stamps_s: Array) -> bool:
    """Whether the stamps are right and the order is not: sorted, they run without a seam."""
    recorded_s, sorted_s = np.diff(stamps_s), np.diff(np.sort(stamps_s))
    if not (back := recorded_s < 0).any() or back.mean() > _SHUFFLED_SHARE:
        return bool(back.any())
    crowded_s = _CROWDED_STEPS * period_s(stamps_s)
    crowded = (sorted_s < crowded_s).sum() - (recorded_s[~back] < crowded_s).sum()
    return bool(crowded < 2 and sorted_s.max() <= max(recorded_s.max(), 3 * period_s(stamps_s)))


def _steps_s(stamps_s: Array, arrivals_s: Array | None) -> Array:
    """How far the clock was set just before each image."""
    gaps_s, usual_s, steps_s = np.diff(stamps_s), period_s(stamps_s), np.zeros(len(stamps_s))
    for at in np.flatnonzero((gaps_s < 0) | (gaps_s > _large_s(stamps_s))):
        passed_s = 0.0 if arrivals_s is None else arrivals_s[at + 1] - arrivals_s[at]
        step_s = gaps_s[at] - usual_s * max(round(passed_s / usual_s), 1)
        if gaps_s[at] > 0:  # a pause, unless the recorder saw none
            if arrivals_s is None:
                continue
            # The least lag is the one without a queue, which a recorder that stalls builds up.
            lags_s, start = arrivals_s - stamps_s, max(at + 1 - _WINDOW, 0)
            before_s, after_s = lags_s[start : at + 1].min(), np.median(lags_s[at + 1 :][:5])
            if min(step_s, before_s - after_s) < _LARGE_S:
                continue
        steps_s[at + 1] = step_s
    return steps_s
