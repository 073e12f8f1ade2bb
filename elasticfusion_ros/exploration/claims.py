"""How explorers share a map out: what lies near another's goal is worth less.

After Burgard, Moors, Stachniss and Schneider, Coordinated multi-robot exploration.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # odometry knows of claims, and needs no planner
    from elasticfusion_ros.exploration.frontiers import Frontier

_TAKEN_M = 2.0  # a robot at its goal sees all that lies so near
_FELT_M = 8.0


class Claim(NamedTuple):
    """Where a robot is, and the middle of the frontier that it is making for."""

    place_m: tuple[float, float]
    goal_m: tuple[float, float]

    def beats(self, other: "Claim") -> bool:
        """Of two that chose the same frontier at once, the nearer keeps it."""
        is_same = math.dist(self.goal_m, other.goal_m) < _TAKEN_M
        return is_same and (math.dist(*self), self) < (math.dist(*other), other)


def unclaimed(frontiers: Sequence["Frontier"], rivals: Sequence[Claim]) -> list["Frontier"]:
    """Those that no other robot is about to see, best first."""

    def worth(frontier: "Frontier") -> float:
        gaps_m = (math.dist(frontier.middle_m, each.goal_m) for each in rivals)
        shares = (min(max(gap_m - _TAKEN_M, 0) / (_FELT_M - _TAKEN_M), 1) for gap_m in gaps_m)
        return frontier.score * math.prod(shares)

    return sorted(filter(worth, frontiers), key=worth, reverse=True)
