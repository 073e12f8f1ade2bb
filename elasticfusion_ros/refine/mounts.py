"""The corrections of a rig's mounts, as unknowns of the adjustment."""

import numpy as np
from scipy import sparse

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, to_twist
from elasticfusion_ros.core.photo import Circumstances

_INFORMATION = np.repeat([0.05, 0.1], 3) ** -2.0  # of a stated mount, in metres and radians


class Mounts:
    """Photos show where a camera was; the graph's edges, where it was believed to be."""

    def __init__(self, keyframes: list[Circumstances]) -> None:
        others = (each.camera_name for each in keyframes if each.lead_from_camera is not None)
        self.names = list(dict.fromkeys(others))
        self._own = np.array([self._index(each) for each in keyframes], int)
        self._stated = [each.lead_from_camera for each in keyframes]
        # `believed_from_camera` of each, and last that of the lead, which is never corrected.
        self.corrections: Array = np.tile(np.eye(4), (len(self.names) + 1, 1, 1))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return 6 * len(self.names)

    def lead_from_camera(self, keyframe: int) -> Transform | None:
        """As it is known now."""
        stated = self._stated[keyframe] if keyframe < len(self._own) else None
        return None if stated is None else stated @ self.corrections[self._own[keyframe]]

    def believed(self, poses: Array) -> Array:
        """Of the keyframes, and of any further views of the lead."""
        return np.asarray(poses @ np.linalg.inv(self.corrections)[self._padded(len(poses))])

    def by_unknowns(self, views: int) -> sparse.csr_matrix:
        """How each view's believed pose changes with the steps of the corrections."""
        is_own = self._padded(views)[:, None] == np.arange(len(self.names))
        return sparse.csr_matrix(sparse.kron(-1.0 * is_own, np.eye(6)))

    def prior(self) -> tuple[Array, Array]:
        """The Hessian and the gradient."""
        weights = np.tile(_INFORMATION, len(self.names))
        return np.diag(weights), weights * np.ravel([*map(to_twist, self.corrections[:-1])])

    def shared_views(self, partners: list[list[int]]) -> dict[str, int]:
        """For each camera, how many of its keyframes overlap with one of the lead."""
        shared = [self._own[each[0]] for each in partners if (self._own[each[1:]] < 0).any()]
        return {name: shared.count(index) for index, name in enumerate(self.names)}

    def step(self, twists: Array) -> None:
        """Improve the corrections."""
        for index, twist in enumerate(twists.reshape(-1, 6)):
            self.corrections[index] = self.corrections[index] @ from_twist(twist)

    def _index(self, taken: Circumstances) -> int:
        return -1 if taken.lead_from_camera is None else self.names.index(taken.camera_name)

    def _padded(self, views: int) -> np.ndarray:
        return np.append(self._own, np.full(views - len(self._own), -1))
