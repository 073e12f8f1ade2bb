"""Deciding whether two views show one place, and from where (journal paper, sections 5 and 6)."""

from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.constraints import RefusedError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.loops.database import Query
from elasticfusion_ros.loops.features import match
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid

_MAX_ALIGNMENTS = 2  # per query
_PLENTY_OF_MATCHES = 30  # another candidate would give the alignment no better start
_BLIND_SHARE = 0.85
# With no features to vouch for it, a match must be nearly the same picture.
_UNAIDED_OVERLAP, _UNAIDED_INLIER_SHARE, _UNAIDED_CORRELATION = 0.45, 0.92, 0.9


@dataclass(frozen=True, eq=False)
class Recognition:
    """A view's pose, according to a keyframe."""

    keyframe: Keyframe
    map_from_camera: Transform


class Recogniser:
    """Aligns views and checks the result, in units that do not depend on resolution."""

    def __init__(self, config: LoopsConfig, aligner: Aligner) -> None:
        self._config = config
        self._aligner = aligner

    def register(self, old: View, new: View, new_from_old: Transform) -> Alignment:
        """Refine a guess, or raise `RefusedError`."""
        found = self._aligner.align(source_pyramid(old), target_pyramid(new), new_from_old)
        limits = self._config
        uncertainty_m = np.sqrt(np.linalg.eigvalsh(found.covariance[:3, :3])[-1])
        # Real sensors bend their depth images, so much may disagree; but only colour can vouch.
        min_share = max(limits.min_inlier_share, _BLIND_SHARE if found.correlation is None else 0)
        # Each is written so that a NaN fails it.
        checks = {
            "overlap": found.overlap >= limits.min_overlap,
            "inliers": found.inlier_share >= min_share,
            "residual": found.residual_m <= limits.max_residual_m,
            "covariance": uncertainty_m <= limits.max_uncertainty_m and not found.free_directions,
            "colour": found.correlation is None or found.correlation >= limits.min_correlation,
        }
        for reason, passed in checks.items():
            if not passed:
                raise RefusedError(reason)
        return found

    def starts(
        self,
        query: Query,
        candidates: list[Keyframe],
        lookalike: Keyframe | None,
        *,
        one_will_do: bool = False,
    ) -> list[tuple[Keyframe, Transform | None]]:
        """The candidates worth aligning, best first, with `camera_from_keyframe` from features.

        Without features, the keyframe whose ferns are nearly the same starts from its own pose.
        """
        ranked: list[tuple[int, Keyframe, Transform]] = []
        for keyframe in candidates:
            if found := match(query.features, keyframe.features):
                ranked.append((found[1], keyframe, found[0]))
                if one_will_do and found[1] >= _PLENTY_OF_MATCHES:
                    break
        ranked.sort(key=lambda each: -each[0])
        starts: list[tuple[Keyframe, Transform | None]] = [(k, pose) for _, k, pose in ranked]
        if lookalike is not None and not starts:
            starts.append((lookalike, None))
        return starts[: 1 if one_will_do else _MAX_ALIGNMENTS]

    def verify(
        self, query: Query, keyframe: Keyframe, camera_from_keyframe: Transform | None
    ) -> Recognition:
        """Align the query to a keyframe, or raise `RefusedError`."""
        old, new = keyframe.view(), query.view.at_most(2 * keyframe.depth_m.size)
        guess = np.eye(4) if camera_from_keyframe is None else camera_from_keyframe
        found = self.register(old, new, guess)
        if camera_from_keyframe is None:
            alike = found.correlation is None or found.correlation >= _UNAIDED_CORRELATION
            alike &= found.inlier_share >= _UNAIDED_INLIER_SHARE
            if not (alike and found.overlap >= _UNAIDED_OVERLAP):
                raise RefusedError("likeness")
        return Recognition(keyframe, keyframe.map_from_camera @ inverse(found.target_from_source))
