"""Matches each depth image with the colour image that is nearest in time."""

from collections import deque
from typing import Generic, TypeVar

_Image = TypeVar("_Image")
_KEPT = 10  # of each stream: a third of a second by which one may lag behind the other
_USUAL_PERIOD_S = 1 / 30


class _Stream(Generic[_Image]):
    def __init__(self) -> None:
        self.images: deque[tuple[float, _Image]] = deque(maxlen=_KEPT)
        self.latest_s: float | None = None
        self.period_s = _USUAL_PERIOD_S
        self.repeats = 0  # of the latest stamp

    def add(self, stamp_s: float, image: _Image) -> bool:
        self.repeats = self.repeats + 1 if stamp_s == self.latest_s else 0
        if self.repeats:
            return False
        if self.latest_s is not None and stamp_s < self.latest_s:  # a bag starts again
            self.images.clear()
        elif self.latest_s is not None:
            self.period_s = min(stamp_s - self.latest_s, _USUAL_PERIOD_S)
        self.images.append((stamp_s, image))
        self.latest_s = stamp_s
        return True


class Pairing(Generic[_Image]):
    """Gives the newest pair and forgets older depth, so a slow consumer never falls behind.

    Unlike an approximate-time filter, it does not wait for the next frame to confirm a match.
    """

    def __init__(self, max_gap_s: float) -> None:
        self.received = 0  # depth images, less those that repeat a stamp
        self.paired = 0
        self._max_gap_s = max_gap_s
        self._depth: _Stream[_Image] = _Stream()
        self._colour: _Stream[_Image] = _Stream()

    def add_depth(self, stamp_s: float, image: _Image) -> None:
        """Queue a depth image, unless it repeats the last stamp."""
        self.received += self._depth.add(stamp_s, image)

    def add_colour(self, stamp_s: float, image: _Image) -> None:
        """Queue a colour image, which may pair with several depth images."""
        self._colour.add(stamp_s, image)

    @property
    def dropped(self) -> int:
        """How many depth images were passed over."""
        return self.received - self.paired - len(self._depth.images)

    @property
    def is_frozen(self) -> bool:
        """Whether images keep coming under one stamp."""
        return max(self._depth.repeats, self._colour.repeats) >= _KEPT

    @property
    def mismatch_s(self) -> float | None:
        """How far colour is ahead of depth, once a whole queue of depth has found no partner."""
        depth_s, colour_s = self._depth.latest_s, self._colour.latest_s
        if len(self._depth.images) < _KEPT or depth_s is None or colour_s is None:
            return None
        return colour_s - depth_s

    def take(self) -> tuple[_Image, _Image] | None:
        """(depth, colour), when no better partner for that depth image can still come."""
        depths, colours = self._depth.images, self._colour.images
        for index in reversed(range(len(depths) if colours else 0)):
            stamp_s, depth = depths[index]
            gaps_s = [abs(colour_s - stamp_s) for colour_s, _ in colours]
            gap_s = min(gaps_s)
            settled = colours[-1][0] >= stamp_s or gap_s <= self._colour.period_s / 2
            if settled and gap_s <= self._max_gap_s:
                for _ in range(index + 1):
                    depths.popleft()
                for _ in range(gaps_s.index(gap_s)):  # no later depth is nearer to these
                    colours.popleft()
                self.paired += 1
                return depth, colours[0][1]
        return None
