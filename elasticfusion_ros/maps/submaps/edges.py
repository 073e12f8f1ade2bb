"""Constraints between submaps, from tracking in both at once (Kähler et al., section 3.1)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
)
from elasticfusion_ros.core.state import State, checked, require

OUTLIER_M = 0.025  # b
_CONTRADICTION_M = 0.15  # submaps are a little bent, so two sites may disagree by less
_METRES = np.array([1, 1, 1, 2, 2, 2])  # per unit of a twist: surfaces are about 2 m away
_REWEIGHTINGS = 8
_MAX_WEIGHT = 100.0


def robust_mean(twists: Array, prior_weight: float = 0.0) -> tuple[Array, NDArray[np.bool_]]:
    """Equation 5 by reweighted least squares, about a prior of zero; and which are inliers."""
    mean = np.zeros(6) if prior_weight else np.median(twists, axis=0)
    for _ in range(_REWEIGHTINGS):
        gaps_m = np.maximum(np.linalg.norm((twists - mean) * _METRES, axis=1), OUTLIER_M)
        # Squared, the paper's weights would sum to Huber's cost; these descend its slope.
        weights = OUTLIER_M / gaps_m
        mean = weights @ twists / (weights.sum() + prior_weight)
    return mean, np.linalg.norm((twists - mean) * _METRES, axis=1) <= OUTLIER_M


@dataclass
class Link:
    """One pose of the camera in the frames of two submaps, which fixes their relative pose."""

    sites: Array  # (2, 4, 4)
    weight: float = 0.0  # how many observations it is the mean of

    def departures(self, observed: Array) -> Array:
        """For each (n, 2, 4, 4) pair of camera poses, the twist at the site that it asks for."""
        first, second = self.sites
        return np.array([to_twist(inverse(second) @ b @ inverse(a) @ first) for a, b in observed])

    def absorb(self, observed: Array) -> int:
        """Move to the robust mean of itself and these. Gives the number of inliers."""
        mean, inliers = robust_mean(self.departures(observed), self.weight)
        self.sites = np.array([self.sites[0], self.sites[1] @ from_twist(mean)])
        self.weight = min(self.weight + inliers.sum(), _MAX_WEIGHT)
        return int(inliers.sum())


class Links:
    """At most one link for each pair of submaps."""

    def __init__(self) -> None:
        self._links: dict[tuple[int, int], Link] = {}

    def __len__(self) -> int:
        return len(self._links)

    def joins(self, first: int, second: int) -> bool:
        """Whether the two have a link."""
        return (min(first, second), max(first, second)) in self._links

    def observe(self, first: int, second: int, poses: list[tuple[Transform, Transform]]) -> bool:
        """Take in the camera's poses in both. False, with no change, if they contradict a link."""
        observed = np.array(poses)
        if first > second:
            first, second, observed = second, first, observed[:, ::-1]
        link = self._links.setdefault((first, second), Link(observed[len(observed) // 2].copy()))
        gap = np.median(link.departures(observed), axis=0)
        if link.weight and np.linalg.norm(gap * _METRES) > _CONTRADICTION_M:
            return False
        link.absorb(observed)
        return True

    def sites(self, first: int, second: int) -> Array:
        """(2, 4, 4): the camera's pose in the first and in the second of two linked submaps."""
        sites = self._links[min(first, second), max(first, second)].sites
        return sites if first < second else sites[::-1]

    def state(self) -> State:
        """A copy of everything."""
        return {
            "pairs": np.array(list(self._links), np.int64).reshape(-1, 2),
            "sites": np.reshape([link.sites for link in self._links.values()], (-1, 2, 4, 4)),
            "weights": np.array([link.weight for link in self._links.values()], np.float64),
        }

    def restore(self, state: State, submaps: int) -> None:
        """The inverse of `state`."""
        pairs = checked(state, "pairs", np.int64, None, 2)
        sites = checked(state, "sites", np.float64, len(pairs), 2, 4, 4)
        weights = checked(state, "weights", np.float64, len(pairs))
        first, second = pairs.T
        require(((first >= 0) & (first < second) & (second < submaps)).all(), "pairs")
        require(np.allclose(np.linalg.det(sites), 1, atol=1e-3), "sites")
        require((weights >= 0).all(), "weights")
        links = zip(pairs.tolist(), sites, weights.tolist(), strict=True)
        self._links = {(a, b): Link(site, weight) for (a, b), site, weight in links}
