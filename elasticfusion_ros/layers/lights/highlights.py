"""What light estimation adds to the back end (journal paper, sections 7.1 and 9.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.compute.arrays import Bytes2
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.exposure import exposed, gain_for
from elasticfusion_ros.core.geometry.correction import Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.lights import Light, Reflections
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame
from elasticfusion_ros.layers.lights import diffuse
from elasticfusion_ros.layers.lights.mirroring import highlight_mask
from elasticfusion_ros.layers.lights.rays import BrightestViews

_SURFACE_INTERVAL_S = 0.25
_SURFACE_COLUMNS = 64
_NOTHING = TimedPoints.joined([])


@dataclass(frozen=True, eq=False)
class _Predicted:
    pose: OdometryPose
    map_from_camera: Transform
    drawn: TimedView


class HighlightFilter:
    """Keeps highlights out of the map and out of tracking, and turns them into rays."""

    def __init__(self, config: LightsConfig) -> None:
        load_kernels(HighlightFilter)
        self.rays = 0
        self._config = config
        self._brightest = BrightestViews()
        self._frame: TrackedFrame | None = None
        self._predicted: _Predicted | None = None
        self._excess: Bytes2 | None = None  # the latest frame's highlights
        self._corrections: list[Correction] = []
        self._surface_clock_s = -np.inf

    def remove(self, frame: TrackedFrame) -> View:
        """The frame's view as it is to be fused: at the map's exposure, without highlights."""
        self._frame, self._excess, last = frame, None, self._predicted
        view, small = frame.view, frame.view.at_most(diffuse.PIXELS)
        if view.colour is None or small.colour is None:
            return view
        if not last or last.pose.segment != frame.pose.segment or last.drawn.view.colour is None:
            return view
        last_from_frame = inverse(last.pose.odom_from_camera) @ frame.pose.odom_from_camera
        expected = diffuse.expect(small, last.drawn.view.at_most(diffuse.PIXELS), last_from_frame)
        exposure = frame.exposure or diffuse.measure_exposure(small.colour, expected) or 1.0
        highlights, self._excess = diffuse.separate(exposed(small.colour, 1 / exposure), expected)
        gain = gain_for(exposure)
        colour = exposed(view.colour, gain)
        if highlights is not None:
            enlarged = cv2.resize(highlights, (view.camera.width, view.camera.height))
            cv2.addWeighted(colour, 1, enlarged, -gain * exposure, 0, colour)
        return replace(view, colour=colour)

    def mask(
        self,
        pose: OdometryPose,
        drawn: TimedView,
        map_from_camera: Transform,
        lights: Sequence[Light],
    ) -> View:
        """Take the prediction for a frame, and mask it where the lights would be reflected."""
        view = drawn.view
        if (masked := highlight_mask(view, map_from_camera, lights, self._config)) is not None:
            view = replace(view, masked=masked)
        self._predicted = _Predicted(pose, map_from_camera, replace(drawn, view=view))
        return view

    def reflections(self, revision: int) -> Reflections | None:
        """What the latest frame says about lights, once it is fused and predicted; given once."""
        frame, last, excess = self._frame, self._predicted, self._excess
        if not frame or not last or last.pose is not frame.pose or excess is None:
            return None
        corrections, self._corrections, self._excess = tuple(self._corrections), [], None
        rays = self._brightest.rays(excess, last.drawn, last.map_from_camera)
        self.rays += len(rays[0])
        surface = _NOTHING, np.zeros(0)
        if not 0 <= frame.pose.clock_s - self._surface_clock_s < _SURFACE_INTERVAL_S:
            self._surface_clock_s = frame.pose.clock_s
            surface = _sample_surface(last, frame.view)
        return Reflections(revision, corrections, last.map_from_camera[:3, 3], *rays, *surface)

    def forget(self) -> None:
        """Forget each patch's brightest view, so that all rays are sent again."""
        self._brightest = BrightestViews()

    def follow(self, correction: Correction) -> None:
        """Move the recorded patches with a correction of the map."""
        self._brightest.follow(correction)
        self._corrections.append(correction)


def _sample_surface(predicted: _Predicted, measured: View) -> tuple[TimedPoints, Array]:
    view = predicted.drawn.view
    step = max(view.camera.width // _SURFACE_COLUMNS, 1)
    grid = np.s_[step // 2 :: step, step // 2 :: step]
    found = view.depth[grid] > 0
    points = np.stack([plane[grid][found] for plane in view.vertices], axis=1)
    in_map = transform_points(predicted.map_from_camera, points.astype(np.float64))
    born_s, greys = predicted.drawn.born_s[grid][found], measured.grey[grid][found]
    return TimedPoints(in_map, born_s.astype(np.float64)), greys.astype(np.float64)
