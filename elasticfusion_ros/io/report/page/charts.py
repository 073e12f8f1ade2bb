"""Error and frame time over the run."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.timeline import stretches
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.page.drawing import Drawing

_SIZE = 1040, 150


def charts(outcome: Outcome) -> dict[str, Drawing]:
    """The charts, by caption."""
    timeline, evaluation, found = outcome.timeline, outcome.evaluation, {}
    if evaluation:
        frames, errors_cm = timeline.frames_at(evaluation.stamps), 100 * evaluation.errors_m
        found["Distance from the ground truth"] = _chart(outcome, frames, errors_cm, "cm")
    if len(timeline):
        frames, times_ms = np.arange(len(timeline)), timeline.frame_ms.astype(np.float64)
        found["Time per frame"] = _chart(outcome, frames, times_ms, "ms")
    return found


def _chart(outcome: Outcome, frames: NDArray[np.intp], values: Array, unit: str) -> Drawing:
    timeline, top = outcome.timeline, max(1.08 * values.max(), 0.01)
    chart = Drawing(_SIZE, (0, 0), (len(timeline), top), ("frame", unit))
    chart.bands("bare", "View too bare to fix the pose", _spans(timeline.degenerate))
    chart.bands("lost", "Lost", _spans(timeline.lost & ~outcome.elsewhere))
    chart.bands("apart", "In a map that never merged", _spans(outcome.elsewhere))
    # No line crosses frames that have no value.
    longest_step = max(2, len(timeline) / _SIZE[0], 2 * np.median(np.diff(frames, prepend=0)))
    points = _envelope(np.column_stack([frames + 0.5, values]))
    cuts = np.flatnonzero(np.diff(points[:, 0]) > 2 * longest_step) + 1
    chart.lines("series", "", np.split(points, cuts))
    for style, label in ("closure", "Loop closed"), ("retracted", "Closure retracted"):
        loops = outcome.loops(retracted=style == "retracted")
        closed = loops[spread(len(loops), _SIZE[0]), 0] + 0.5
        chart.dots(style, label, np.column_stack([closed, np.full(len(closed), top)]))
    troubled = outcome.troubled_frames[spread(len(outcome.troubled_frames), _SIZE[0])] + 0.5
    chart.dots("trouble", "Views disagree", np.column_stack([troubled, 0 * troubled]))
    return chart


def _envelope(points: Array) -> Array:
    """The minimum and maximum in each column of pixels, so that a long run loses no spike."""
    if len(points) <= 2 * _SIZE[0]:
        return points
    parts = np.array_split(points, _SIZE[0])
    return np.concatenate(
        [each[sorted((each[:, 1].argmin(), each[:, 1].argmax()))] for each in parts]
    )


def _spans(marked: NDArray[np.bool_]) -> Array:
    """The marked stretches, merged where they share a column of pixels."""
    step = -(-len(marked) // _SIZE[0])
    columns = np.logical_or.reduceat(marked, np.arange(0, len(marked), step))
    return np.minimum(step * stretches(columns), len(marked)).astype(np.float64)
