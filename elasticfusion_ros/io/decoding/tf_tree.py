"""The robot's frames, as /tf and /tf_static describe them."""

import bisect
from collections import deque
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, from_twist, inverse, to_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s

TIMELY_S = 0.15  # how far a link is extrapolated beyond its newest transform
_HISTORY = 400  # of each moving link
_MAX_GAP_S = 0.5
_RESTART_S = 1.0  # time that goes back by more has started again


@dataclass(frozen=True, eq=False)
class Ancestor:
    """A frame at or above another, the leaf."""

    name: str
    from_leaf: Transform
    rigid: bool  # whether every link down to the leaf is static
    timely: bool = True  # and whether each is known at the time that was asked for


class TfTree:
    """A moving link is interpolated. Far from any stamp it counts as it was at the nearest."""

    def __init__(self) -> None:
        self._static: dict[str, tuple[str, Transform]] = {}  # by child
        self._moving: dict[str, deque[Message]] = {}  # converted only when they are needed

    def add(self, link: Message, static: bool) -> None:
        """Take in a TransformStamped."""
        child = link.child_frame_id.lstrip("/")
        if static:
            self._static[child] = frame_id(link), _matrix(link)
            return
        history = self._moving.setdefault(child, deque(maxlen=_HISTORY))
        if history and stamp_s(link) < stamp_s(history[-1]) - _RESTART_S:
            history.clear()
        if not history or stamp_s(link) > stamp_s(history[-1]):
            history.append(link)

    def ancestors(self, leaf: str, time_s: float) -> list[Ancestor]:
        """From the frame itself up to the root of its tree."""
        chain = [Ancestor(leaf, np.eye(4), True)]
        while (child := chain[-1]).name in self._static or child.name in self._moving:
            if static := child.name in self._static:
                (parent, parent_from_child), timely = self._static[child.name], True
            else:
                parent, parent_from_child, timely = _at(self._moving[child.name], time_s)
            if any(parent == each.name for each in chain):  # a cycle
                break
            from_leaf = parent_from_child @ child.from_leaf
            chain.append(
                Ancestor(parent, from_leaf, child.rigid and static, child.timely and timely)
            )
        return chain

    def lookup(self, target: str, source: str, time_s: float) -> Transform | None:
        """`target_from_source`, or None if the frames are not in one tree."""
        above_target = {each.name: each.from_leaf for each in self.ancestors(target, time_s)}
        for shared in self.ancestors(source, time_s):
            if shared.name in above_target:
                return inverse(above_target[shared.name]) @ shared.from_leaf
        return None


def to_matrix(position: Message, orientation: Message) -> Transform:
    """From the two fields of a Pose or a Transform."""
    translation = position.x, position.y, position.z
    x, y, z, w = quaternion = orientation.x, orientation.y, orientation.z, orientation.w
    square = x * x + y * y + z * z + w * w
    if not np.isfinite((*translation, square)).all() or square < 0.25:
        raise InputError(
            f"The position {translation} with the quaternion {quaternion} is no pose: send "
            "finite numbers and a unit quaternion."
        )
    cross, matrix = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]), np.eye(4)
    matrix[:3, :3] += 2 / square * (w * cross + cross @ cross)
    matrix[:3, 3] = translation
    return matrix


def _matrix(link: Message) -> Transform:
    return to_matrix(link.transform.translation, link.transform.rotation)


def _at(history: deque[Message], time_s: float) -> tuple[str, Transform, bool]:
    """A link's parent and its pose, and whether it was known at that time."""
    after = min(max(bisect.bisect(history, time_s, key=stamp_s), 1), len(history) - 1)
    first, second = history[max(after - 1, 0)], history[after]
    nearest = min(first, second, key=lambda link: abs(stamp_s(link) - time_s))
    span_s, gap_s = stamp_s(second) - stamp_s(first), abs(stamp_s(nearest) - time_s)
    between = stamp_s(first) <= time_s <= stamp_s(second)
    # Two stamps that nearly coincide say nothing of the speed.
    continued = gap_s <= min(TIMELY_S, 20 * span_s)
    if not (0 < span_s <= _MAX_GAP_S and (between or continued)):
        return frame_id(nearest), _matrix(nearest), gap_s < 0.01
    start = _matrix(first)
    twist = to_twist(inverse(start) @ _matrix(second)) * (time_s - stamp_s(first)) / span_s
    return frame_id(nearest), start @ from_twist(twist), True
