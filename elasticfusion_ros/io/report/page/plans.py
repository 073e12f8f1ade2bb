"""The run from above: on the map, against the ground truth, as a graph, and on the grid."""

import math
from itertools import pairwise

import cv2
import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.io.exports.grid_files import UNKNOWN_GREY, grid_image
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.picture import Picture, bulk, render
from elasticfusion_ros.io.exports.thinning import spread, thinned
from elasticfusion_ros.io.report.page.drawing import Drawing, data_url
from elasticfusion_ros.io.report.page.graph import edges_by_kind
from elasticfusion_ros.io.report.page.orbit import MAX_POINTS
from elasticfusion_ros.io.report.page.shading import readable

_SIZE = 480, 400
_PALE = 222, 229, 239
_MIN_WIDTH_M = 0.1
_FAR = 200  # in widths of the plan: from there, a view has no perspective to speak of
_MAX_POINTS = 5000  # in a line, and lines or dots of a kind
_MAX_OTHER_MAPS = 4
_LOOP_STYLES = (
    (False, "loop", "closure", "Loop closed"),
    (True, "false", "retracted", "Closure retracted"),
)


def plans(outcome: Outcome, cloud: Cloud) -> dict[str, Drawing]:
    """The top views, by caption. `cloud` is the outcome's, thinned."""
    found = {}
    lights = np.reshape([light.position for light in outcome.lights], (-1, 3))
    everything = np.concatenate([bulk(cloud), outcome.positions, lights])
    if len(everything):
        found["On the map"] = plan = _plan(everything)
        plan.backdrop = data_url(_map_from_above(plan, cloud, everything[:, 2].max()))
        plan.dots("misplaced", "Surface in doubt", _fewer(outcome.trouble))
        _draw_path(plan, outcome)
        plan.dots("light", "Light", lights)
    if len(outcome.positions):
        truth = outcome.evaluation.true_positions if outcome.evaluation else np.zeros((0, 3))
        plan = _plan(np.concatenate([outcome.positions, truth]))
        plan.lines("truth", "Ground truth, aligned", [_fewer(truth)])
        _draw_path(plan, outcome)
        found["Against the ground truth" if len(truth) else "The path alone"] = plan
    if len(keyframes := outcome.graph.positions) > 1:
        found[f"The graph: {len(keyframes):,} keyframes"] = plan = _plan(keyframes)
        plan.dots("keyframe", "Keyframe", _fewer(keyframes))
        for each in edges_by_kind(outcome.graph):
            plan.lines(f"edge {each.style}", each.label, list(each.ends))
    if (grid := outcome.grid) and grid.cells.size:
        plan = _plan(grid.centres_m([(0, 0), grid.cells.shape]))
        plan.backdrop = data_url(_grid_from_above(plan, grid), "png")
        _draw_path(plan, outcome)
        found["Occupancy grid: white is free, black occupied, grey unknown"] = plan
    for number, (trajectory, points) in enumerate(outcome.other_maps[:_MAX_OTHER_MAPS], 2):
        points, positions = (
            readable(thinned(points, MAX_POINTS // _MAX_OTHER_MAPS)),
            trajectory.poses[:, :3, 3],
        )
        if len(everything := np.concatenate([bulk(points), positions])):
            found[f"Never merged: map_{number}.ply, in a frame of its own"] = plan = _plan(
                everything
            )
            plan.backdrop = data_url(_map_from_above(plan, points, everything[:, 2].max()))
            plan.lines("path", "Camera", [_fewer(positions)])
    return found


def _plan(points: Array) -> Drawing:
    """Axes of equal scale round the points."""
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    pixel_m = max(1.1 * ((high - low) / _SIZE).max(), _MIN_WIDTH_M / _SIZE[0])
    centre, half = (low + high) / 2, pixel_m * np.array(_SIZE) / 2
    return Drawing(_SIZE, centre - half, centre + half, ("x, m", "y, m"))


def _fewer(rows: np.ndarray, share: float = 1.0) -> np.ndarray:
    return rows[spread(len(rows), 2 + int(share * _MAX_POINTS))]


def _draw_path(plan: Drawing, outcome: Outcome) -> None:
    positions, parts = outcome.positions, outcome.unbroken
    if not len(positions):
        return
    plan.lines("path", "Camera", [_fewer(part, len(part) / len(positions)) for part in parts])
    gaps = np.array([(before[-1], after[0]) for before, after in pairwise(parts)])
    plan.lines("gap", "Not seen", list(_fewer(gaps)))
    for retracted, line, dot, label in _LOOP_STYLES:
        loops = outcome.loops(retracted)
        loops = _fewer(np.where(outcome.timeline.lost[loops], -1, loops))  # -1 is not in this map
        plan.lines(line, "", list(outcome.positions_at(loops[loops.min(axis=1) >= 0])))
        ends = np.where(loops[:, 0] >= 0, loops[:, 0], loops[:, 1])
        plan.dots(dot, label, outcome.positions_at(ends[ends >= 0]))
    plan.dots("trouble", "Views disagree", _fewer(outcome.positions_at(outcome.troubled_frames)))
    plan.dots("start", "Start", positions[:1])
    ends = np.array([part[-1] for part in parts])
    plan.dots("loss", "Lost here", _fewer(ends if outcome.timeline.lost[-1] else ends[:-1]))


def _map_from_above(plan: Drawing, cloud: Cloud, top_m: float) -> Picture:
    map_from_view = np.diag([1.0, -1, -1, 1])
    map_from_view[:3, 3] = *(plan.low + plan.high) / 2, top_m + _FAR * (plan.high - plan.low)[0]
    angle_deg = math.degrees(2 * math.atan(0.5 / _FAR))
    return render(
        cloud,
        map_from_view=map_from_view,
        size=_SIZE,
        field_of_view_deg=angle_deg,
        background=_PALE,
    )


def _grid_from_above(plan: Drawing, grid: OccupancyGrid) -> Picture:
    """The grid's plan. Where cells share a pixel the darkest shows, so that no wall is lost."""
    cell_px = grid.resolution_m * _SIZE[0] / (plan.high - plan.low)[0]
    greys = cv2.erode(grid_image(grid.cells), np.ones((math.ceil(1 / cell_px),) * 2, np.uint8))
    left_m, top_m = grid.centres_m((len(greys) - 1, 0))
    shift_px = np.array([left_m - plan.low[0], plan.high[1] - top_m]) * cell_px / grid.resolution_m
    pixels_from_cells = np.column_stack([cell_px * np.eye(2), shift_px - 0.5])
    outside = [float(UNKNOWN_GREY)]
    image = cv2.warpAffine(
        greys, pixels_from_cells, _SIZE, flags=cv2.INTER_NEAREST, borderValue=outside
    )
    return np.asarray(cv2.cvtColor(image, cv2.COLOR_GRAY2RGB), np.uint8)
