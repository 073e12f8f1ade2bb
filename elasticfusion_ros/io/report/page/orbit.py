"""The map as `orbit.js` reads it."""

import base64
from typing import Any

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.picture import FIELD_OF_VIEW_DEG, overview, pivot
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.page.graph import MAX_EDGES, edges_by_kind

MAX_POINTS = 600_000  # of 13 bytes each, and a third more as text: 10.4 MB
SIZE = 1100, 560
_MAX_POSES = 20_000


def orbit_data(outcome: Outcome, cloud: Cloud) -> dict[str, Any]:
    """The 3D view's data, for JSON. `cloud` is the outcome's, thinned and not empty."""
    low = cloud.positions.min(axis=0)
    extent_m = max(float((cloud.positions.max(axis=0) - low).max()), 1e-3)
    largest_m = max(float(np.percentile(cloud.radii, 99)), 1e-6)
    map_from_view = overview(cloud, outcome.trajectory, size=SIZE)
    poses = spread(len(outcome.positions), _MAX_POSES)
    losses_before = (outcome.tracked_frames - np.arange(len(outcome.positions)))[poses]
    steps = np.column_stack([poses[:-1], poses[1:]])[np.diff(losses_before) == 0]
    keyframes = spread(len(outcome.graph.positions), MAX_EDGES)
    numbers = np.flatnonzero(outcome.whole_graph.maps == outcome.graph.chosen)
    return {
        "low": low.tolist(),
        "extent": extent_m,
        "largestRadius": largest_m,
        "positions": _text(np.rint((cloud.positions - low) * (65535 / extent_m)), "<u2"),
        "normals": _text(np.rint(127 * cloud.normals), "i1"),
        "colours": _text(cloud.colours, "u1"),
        "radii": _text(np.ceil(255 * (cloud.radii / largest_m)).clip(1, 255), "u1"),
        "path": _text(outcome.positions[steps], "<f4"),
        "lights": _text(np.array([light.position for light in outcome.lights]), "<f4"),
        "trouble": _text(outcome.trouble, "<f4"),
        "graph": {
            "keyframe": _text(outcome.graph.positions[keyframes], "<f4"),
            **{each.style: _text(each.ends, "<f4") for each in edges_by_kind(outcome.graph)},
        },
        "keyframeNumbers": numbers[keyframes].tolist(),
        "eye": map_from_view[:3, 3].tolist(),
        "target": pivot(cloud, map_from_view).tolist(),
        "fieldOfView": FIELD_OF_VIEW_DEG,
    }


def _text(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
