"""Diffuse colour, rays and the mask, before a flat wall."""

from dataclasses import replace

import numpy as np
import pytest

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame, TrackingState
from elasticfusion_ros.layers.lights.highlights import HighlightFilter
from elasticfusion_ros.layers.lights.mirroring import highlight_mask
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid

ROWS, COLUMNS = np.mgrid[:120, :160]
PAINT = 100 + 6 * np.sin(COLUMNS / 4) * np.sin(ROWS / 5)
POSE = OdometryPose(0, 0, 0, TrackingState.TRACKING, np.eye(4), np.eye(6))


def spot(column, peak=100):
    return peak * np.exp(-((COLUMNS - column) ** 2 + (ROWS - 59.5) ** 2) / (2 * 6**2))


def wall(camera, grey):
    colour = np.repeat(np.clip(grey + 0.5, 0, 255).astype(np.uint8)[..., None], 3, axis=2)
    return View.from_depth(camera, np.full(grey.shape, 2, np.float32), colour)


def lamp(*position):
    return Light(np.array(position), np.zeros((2, 3)), np.array([0, 0, 1]), 0.1, 10, 0)


def before_a_wall(camera, mapped):
    """A function that gives what is fused of a frame, and its reflections."""
    highlights = HighlightFilter(LightsConfig())
    drawn = TimedView(wall(camera, mapped), np.zeros(mapped.shape, np.float32))
    highlights.mask(POSE, drawn, np.eye(4), [])

    def see(grey, exposure=None):
        fused = highlights.remove(TrackedFrame(POSE, wall(camera, grey), exposure))
        highlights.mask(POSE, drawn, np.eye(4), [])
        return fused.grey, highlights.reflections(0)

    return see


@pytest.mark.parametrize("tracked", [True, False])
@pytest.mark.parametrize("exposure", [0.8, 1, 1.2])
def test_a_highlight_leaves_the_colour_and_sends_mirrored_rays(camera, exposure, tracked):
    see = before_a_wall(camera, PAINT)
    fused, seen = see(exposure * (PAINT + spot(112)), exposure if tracked else None)
    assert np.abs(fused - PAINT).max() < 12
    assert np.abs(fused - PAINT).mean() < 3
    np.testing.assert_allclose(seen.origins.positions.mean(axis=0), (0.5, 0, 2), atol=0.02)
    sights = seen.origins.positions / np.linalg.norm(seen.origins.positions, axis=1, keepdims=True)
    np.testing.assert_allclose(seen.directions, sights * (1, 1, -1), atol=1e-3)


def test_only_a_brighter_view_sends_rays_again(camera):
    see = before_a_wall(camera, PAINT)
    counts = [len(see(PAINT + spot(112, peak))[1].origins) for peak in (60, 60, 40, 120)]
    assert counts[1] == counts[2] == 0
    assert 20 < counts[0] < counts[3]


def test_shadows_and_misplaced_edges_are_no_highlights(camera):
    stripes = 40 + 150.0 * (COLUMNS // 16 % 2)
    live = np.roll(stripes, 1, axis=1) - spot(80, 30)
    fused, seen = before_a_wall(camera, stripes)(live, 1.0)
    assert len(seen.origins) == 0
    np.testing.assert_allclose(fused, live, atol=1)


def test_the_mask_is_where_a_mirror_would_show_the_lamp(camera):
    view, config = wall(camera, PAINT), LightsConfig(mask_angle_deg=15)
    mask = highlight_mask(view, np.eye(4), [lamp(1, 0, 0)], config) > 0
    towards = np.array([1, 0, 4])[:, None, None] - view.vertices  # to its image behind the wall
    cosines = (towards * view.vertices).sum(0) / np.prod(
        np.linalg.norm([towards, view.vertices], axis=1) + 1e-9, 0
    )
    assert 0.03 < mask.mean() < 0.3
    assert np.mean(mask != (cosines > np.cos(np.radians(15)))) < 0.01
    for hidden in (lamp(0, 0, 3), lamp(0, 0, -9)):
        assert highlight_mask(view, np.eye(4), [hidden], config) is None


def test_many_lights_leave_some_colour_to_track(camera):
    lamps = [lamp(x, y, 0) for x in (-1.5, 0, 1.5) for y in (-1, 1)]
    mask = highlight_mask(wall(camera, PAINT), np.eye(4), lamps, LightsConfig())
    assert 0.6 < np.mean(mask > 0) < 0.75


def test_a_masked_highlight_does_not_drag_the_alignment(camera):
    faint = 100 + (PAINT - 100) / 4
    source, target = wall(camera, faint + spot(80)), target_pyramid(wall(camera, faint + spot(81)))

    def slide_m(view):
        found = Aligner(Workers(1), 1).align(source_pyramid(view), target, np.eye(4))
        return abs(found.target_from_source[0, 3] + 2 * found.target_from_source[0, 2])

    masked = replace(source, masked=(spot(80) > 0.1).astype(np.uint8) * 255)
    assert slide_m(masked) < 0.001 < 0.005 < slide_m(source)
