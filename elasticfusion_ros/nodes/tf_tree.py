"""The robot's frames, as /tf and /tf_static describe them."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.geometry.transforms import Transform, inverse
from elasticfusion_ros.messages.fields import Message, frame_id, stamp_s
from elasticfusion_ros.nodes.conversions import to_matrix

_HISTORY = 100  # of each moving link


@dataclass(frozen=True, eq=False)
class Ancestor:
    """A frame at or above another, the leaf."""

    name: str
    from_leaf: Transform
    rigid: bool  # whether every link down to the leaf is static


class TfTree:
    """A moving link counts as it was at its nearest stamp."""

    def __init__(self) -> None:
        self._static: dict[str, tuple[str, Transform]] = {}  # by child
        self._moving: dict[str, deque[Message]] = {}  # converted only when they are needed

    def add(self, link: Message, static: bool) -> None:
        """Take in a TransformStamped."""
        child = link.child_frame_id.lstrip("/")
        if static:
            self._static[child] = _parent_and_matrix(link)
        else:
            self._moving.setdefault(child, deque(maxlen=_HISTORY)).append(link)

    def ancestors(self, leaf: str, time_s: float) -> list[Ancestor]:
        """From the frame itself up to the root of its tree."""
        chain = [Ancestor(leaf, np.eye(4), True)]
        while (child := chain[-1]).name in self._static or child.name in self._moving:
            if static := child.name in self._static:
                parent, parent_from_child = self._static[child.name]
            else:
                link = min(self._moving[child.name], key=lambda each: abs(stamp_s(each) - time_s))
                parent, parent_from_child = _parent_and_matrix(link)
            if any(parent == each.name for each in chain):  # a cycle
                break
            rigid = child.rigid and static
            chain.append(Ancestor(parent, parent_from_child @ child.from_leaf, rigid))
        return chain

    def lookup(self, target: str, source: str, time_s: float) -> Transform | None:
        """`target_from_source`, or None if the frames are not in one tree."""
        above_target = {each.name: each.from_leaf for each in self.ancestors(target, time_s)}
        for shared in self.ancestors(source, time_s):
            if shared.name in above_target:
                return inverse(above_target[shared.name]) @ shared.from_leaf
        return None


def _parent_and_matrix(link: Message) -> tuple[str, Transform]:
    return frame_id(link), to_matrix(link.transform.translation, link.transform.rotation)
