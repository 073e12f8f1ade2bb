"""Which colour image goes with which depth image, when a bag's stamps may be wrong."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import clocks, stamps
from elasticfusion_ros.io.sources.bags.bag import Topic
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.source import Shot
from elasticfusion_ros.wording import Option

Decode = Callable[[int, int | None], Images]

_ONE_CLOCK = f"record both on one clock, or track by depth alone with {Option.NO_COLOUR}"
_NOTICEABLE_S, _NOTICEABLE_STEPS = 0.05, 0.6  # real cameras' outlines are off by up to a frame
_SAMPLED_FRAMES = 10
_CLEARLY_BETTER, _MIN_SHARE_BETTER = 1.08, 0.7
_DEPTH_EDGE = 0.05  # of the range
_WORKING_WIDTH_PX = 320


def pair_streams(
    depth: Topic, colour: Topic | None, decode: Decode
) -> tuple[list[Shot], list[Finding]]:
    """A shot for each depth image, and the faults of the two clocks."""
    clock = _clock(depth)
    findings, depth_s = list(clock.findings), clock.times_s
    colour_s, colour_order = np.empty(0), np.empty(0, np.intp)
    if colour is not None:
        colour_clock = _clock(colour)
        findings = findings or [replace(each, stamps=()) for each in colour_clock.findings]
        colour_s, colour_order = clocks.in_step_with(clock, colour_clock), colour_clock.order
        streams = _Streams(depth_s, clock.order, colour_s, colour_order, decode)
        if clock.lag_s is not None and colour_clock.lag_s is not None:
            offset_s = streams.true_offset_s(colour_clock.lag_s - clock.lag_s)
            colour_s = colour_s + offset_s
            findings += [_offset_finding(depth, colour, offset_s)] if offset_s else []

    shots = []
    for at, partner in enumerate(stamps.pair_images(depth_s, colour_s, _ONE_CLOCK, warns=False)):
        stamp, shift_s = float(clock.stamps_s[at]), float(clock.shifts_s[at])
        colour_stamp = None if partner < 0 else float(colour_s[partner]) - shift_s
        indices = int(clock.order[at]), None if partner < 0 else int(colour_order[partner])
        shots.append(Shot(stamp, colour_stamp, partial(decode, *indices), shift_s))
    return shots, findings


def pair_sides(left: Topic, right: Topic, decode: Decode) -> tuple[list[Shot], list[Finding]]:
    """A shot for each left image of a stereo head, and the faults of its clock."""
    clock, other = _clock(left), _clock(right)
    partners = stamps.pair_sides(clock.times_s, clocks.in_step_with(clock, other))
    rights = [None if partner < 0 else int(other.order[partner]) for partner in partners]
    shots = [
        Shot(float(stamp), None, partial(decode, int(index), partner), float(shift_s))
        for stamp, index, partner, shift_s in zip(
            clock.stamps_s, clock.order, rights, clock.shifts_s, strict=True
        )
    ]
    return shots, list(clock.findings)


def _clock(topic: Topic) -> clocks.Clock:
    def is_same(one: int, other: int) -> bool:
        try:  # ROS 1 begins each message with its number
            return topic.data(one)[4:] == topic.data(other)[4:]
        except InputError:
            return False

    return clocks.mend(topic.stamps_s, topic.name, topic.received_ns / 1e9, is_same)


def _offset_finding(depth: Topic, colour: Topic, offset_s: float) -> Finding:
    return Finding(
        Cause.CLOCK,
        f"The images of {depth.name} are stamped {abs(offset_s):.3f} s "
        f"{'later' if offset_s > 0 else 'earlier'} than those of {colour.name} of the same moment, "
        "and are paired with that offset: have the driver stamp both by one clock.",
    )


@dataclass(frozen=True, eq=False)
class _Streams:
    depth_s: Array
    depth_order: stamps.Indices
    colour_s: Array
    colour_order: stamps.Indices
    decode: Decode

    def true_offset_s(self, recorded_s: float) -> float:
        """What to add to the colour stamps, if the recorder's times suggest `recorded_s`.

        A stream that only arrives late suggests the same, so the images decide.
        """
        step_s = clocks.period_s(self.colour_s)
        noticeable_s = max(_NOTICEABLE_S, _NOTICEABLE_STEPS * step_s)
        if abs(recorded_s) < noticeable_s:
            return 0.0
        recorded_s -= float(np.median(self._gaps_s(recorded_s)))
        # The two streams may also differ in how late they arrive.
        offsets_s = [recorded_s + steps * step_s for steps in (0, -1, 1)]
        offsets_s = [0.0, *(each for each in offsets_s if abs(each) > noticeable_s)]
        if np.mean(np.abs(self._gaps_s(0)) < 2 * step_s) < 0.5:  # two clocks with little in common
            offsets_s = offsets_s[1:]
        fits, best = self._fits(offsets_s), 0
        for other in range(1, len(offsets_s) if len(fits) else 0):
            gains = fits[:, other] / fits[:, best]
            if np.mean(gains > 1) >= _MIN_SHARE_BETTER and np.mean(gains) > _CLEARLY_BETTER:
                best = other
        return offsets_s[best] if offsets_s else 0.0

    def _gaps_s(self, offset_s: float) -> Array:
        colour_s = self.colour_s + offset_s
        return colour_s[stamps.nearest(colour_s, self.depth_s)] - self.depth_s

    def _fits(self, offsets_s: list[float]) -> Array:
        """For some depth images, how well the colour image at each offset fits."""
        rows = []
        for at in stamps.spread(len(self.depth_s), _SAMPLED_FRAMES + 2)[1:-1]:
            partners = stamps.nearest(self.colour_s, self.depth_s[at] - np.array(offsets_s))
            decode = partial(self.decode, int(self.depth_order[at]))
            try:
                rows.append(
                    [outline_fit(decode(int(self.colour_order[each]))) for each in partners]
                )
            except InputError:
                continue
        return np.array([row for row in rows if min(row, default=0) > 0])


def outline_fit(images: Images) -> float:
    """How much stronger the colour's edges are at the steps in depth than elsewhere."""
    depth, colour = images
    assert colour is not None
    every = max(depth.shape[1] // _WORKING_WIDTH_PX, 1)
    depth = np.nan_to_num(depth[::every, ::every].astype(np.float32), posinf=0)
    # Holes often hide the step itself, so each counts as the surface behind it.
    depth = np.where(depth > 0, depth, cv2.dilate(depth, np.ones((7, 7), np.uint8)))
    box = np.ones((3, 3), np.uint8)
    near, far = cv2.erode(depth, box), cv2.dilate(depth, box)
    is_edge = (near > 0) & (far - near > _DEPTH_EDGE * near)
    grey = cv2.cvtColor(np.ascontiguousarray(colour[::every, ::every]), cv2.COLOR_RGB2GRAY)
    contrast = cv2.morphologyEx(cv2.blur(grey, (3, 3)), cv2.MORPH_GRADIENT, box)
    return float((contrast[is_edge].mean() + 1) / (contrast.mean() + 1)) if is_edge.any() else 0.0
