"""A long bag as ever longer beginnings, so that its first frame does not wait for its last.

Each beginning goes through all the checks of a whole bag. Only one that is faultless is used: how
a faulty clock is mended depends on all of its stamps.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bags.bag import TF_TYPES, Bag, Topic
from elasticfusion_ros.io.sources.bags.messages import CAMERA_INFO, IMU
from elasticfusion_ros.io.sources.bags.topics import COMPRESSED_IMAGE, IMAGE
from elasticfusion_ros.io.sources.source import Companion, Rest, Shot, Source
from elasticfusion_ros.io.sources.stamps import warn_of_bare_depth

READ_TYPES = IMAGE, COMPRESSED_IMAGE, CAMERA_INFO, IMU, *TF_TYPES
# A frame is settled when what follows it is known: its partner, its readings, the next stamps.
_MARGIN_S, _MARGIN_FRAMES = 1.0, 10
# Each stage goes through the robot's readings from the start again, so there are few.
_GROWTH, _MAX_SHARE = 8, 0.25


@dataclass(frozen=True)
class Stream:
    """A camera's source, for the messages seen so far.

    Attributes:
        first, second: The topic that gives a shot its stamp, and the one that is paired with it.
        needs_all: Its images are decoded by samples from all over the bag.
        on_rig: Makes it one of the cameras that were chosen by name.
    """

    source: Source
    first: Topic
    second: Topic
    needs_all: bool
    on_rig: Callable[[Source], Companion] | None = None


def read_in_stages(
    bag: Bag, read: Callable[[], list[Stream]], frames_needed: int | None, messages: float = 0
) -> Source:
    """The settled frames among at least so many messages, with a `rest` unless they suffice."""
    bag.scan(messages)
    while not bag.is_scanned:
        streams = []
        with suppress(InputError):  # what it lacks may yet come
            streams = read() if bag.settled_ns(*READ_TYPES) else []
        if any(each.source.findings or each.needs_all for each in streams):
            bag.scan()
        elif streams and all(parts := _settled(bag, streams)):
            if len(parts[0]) > (frames_needed or math.inf):
                return _joined(streams, parts, [None] * len(parts))
            messages = _next_stage(bag, len(streams[0].first), frames_needed)
            read_on = partial(read_in_stages, bag, read, frames_needed, messages)
            prepare = partial(_prepare, bag, bag.seen, messages)
            rests = [Rest(_listed(bag, each.first), read_on, prepare) for each in streams]
            return _joined(streams, parts, rests)
        else:
            bag.scan(2 * bag.seen)
    streams = read()
    return _joined(streams, [each.source.shots for each in streams], [None] * len(streams))


def _settled(bag: Bag, streams: list[Stream]) -> list[list[Shot]]:
    """Each camera's shots until one and the same time."""
    end_s, end_ns = math.inf, bag.settled_ns(*READ_TYPES) - 1e9 * _MARGIN_S
    for each in streams:
        count = int((each.first.received_ns < end_ns).sum()) - _MARGIN_FRAMES
        own_s = each.source.shots[count].stamp if count > 0 else -math.inf
        end_s = min(end_s, own_s, each.second.stamps_s.max() - _MARGIN_S)
    return [[shot for shot in each.source.shots if shot.stamp < end_s] for each in streams]


def _next_stage(bag: Bag, frames_seen: int, frames_needed: int | None) -> float:
    """In messages."""
    total, messages = bag.listed.total(), _GROWTH * bag.seen
    messages = messages if messages < _MAX_SHARE * total else max(total + 1, messages)
    return min(messages, bag.seen * (1.5 + (frames_needed or math.inf) / frames_seen))


def _prepare(bag: Bag, seen: int, messages: float, share: float) -> None:
    bag.scan(seen + share * (min(messages, bag.listed.total()) - seen))


def _listed(bag: Bag, topic: Topic) -> int:
    return sum(count for channel, count in bag.listed.items() if channel.topic == topic.name)


def _joined(
    streams: list[Stream], parts: Sequence[Sequence[Shot]], rests: Sequence[Rest | None]
) -> Source:
    sources, rig = [], []
    for stream, shots, rest in zip(streams, parts, rests, strict=True):
        has_colour = np.array([shot.colour_stamp is not None for shot in shots])
        if has_colour.any() and not rest:
            warn_of_bare_depth(has_colour)
        sources.append(replace(stream.source, shots=shots, rest=rest))
        rig += [stream.on_rig(sources[-1])] if stream.on_rig else []
    return replace(sources[0], rig=rig)
