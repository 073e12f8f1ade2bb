"""The 3D part of the window: what is in it, and where it is seen from."""

import math
from typing import Any

import numpy as np
import open3d as o3d

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.io.exports.colouring import Colours
from elasticfusion_ros.io.exports.picture import overview, pivot
from elasticfusion_ros.viewer.messages import Scene

gui, rendering = o3d.visualization.gui, o3d.visualization.rendering

_FIELD_OF_VIEW_DEG = 60.0  # horizontal
_BACKGROUND = 0.54, 0.57, 0.62, 1.0  # with no post-processing, it shows much darker
_NEAR_M, _FAR_M = 0.05, 2000.0
_POINT_SIZES_PX = 2.0, 16.0


class Stage:
    """Wraps Open3D's scene widget, with poses and clouds in this package's conventions."""

    def __init__(self, renderer: Any) -> None:
        self.widget = gui.SceneWidget()
        self.widget.scene = self._scene = rendering.Open3DScene(renderer)
        self.widget.enable_scene_caching(True)  # or it is drawn anew with each change of the panel
        self._scene.set_background(_BACKGROUND)
        self._scene.view.set_post_processing(False)  # it would change the colours

    @property
    def eye(self) -> Array:
        """Where the scene is seen from."""
        return np.asarray(self._scene.camera.get_model_matrix(), np.float64)[:3, 3]

    def overview(self, scene: Scene) -> Transform:
        """A viewpoint that frames the cloud."""
        size = max(self.widget.frame.width, 1), max(self.widget.frame.height, 1)
        return overview(
            scene.cloud, scene.trajectory, size=size, field_of_view_deg=_FIELD_OF_VIEW_DEG
        )

    def look(self, map_from_view: Transform, cloud: Cloud) -> None:
        """Move the viewpoint. The mouse then orbits the part of the cloud that lies ahead."""
        centre = pivot(cloud, map_from_view)
        reach_m = np.linalg.norm(centre - map_from_view[:3, 3])  # sets the pace of the mouse
        box = o3d.geometry.AxisAlignedBoundingBox(centre - reach_m, centre + reach_m)
        self.widget.setup_camera(_FIELD_OF_VIEW_DEG, box, centre)
        self.widget.look_at(centre, map_from_view[:3, 3], -map_from_view[:3, 1])
        self.fit_lens()

    def fit_lens(self) -> None:
        """Set the projection for the widget's present size."""
        aspect = max(self.widget.frame.width, 1) / max(self.widget.frame.height, 1)
        across = rendering.Camera.FovType.Horizontal
        self._scene.camera.set_projection(_FIELD_OF_VIEW_DEG, aspect, _NEAR_M, _FAR_M, across)
        self.widget.force_redraw()

    def draw_points(self, cloud: Cloud, colours: Colours, see_through: bool) -> None:
        """Draw a cloud, sized and culled for the present viewpoint, as Open3D does neither."""
        self._remove("map")
        rays = cloud.positions - self.eye.astype(np.float32)
        facing = np.einsum("ij,ij->i", rays, cloud.normals) < 0
        shown = np.flatnonzero(facing | (not see_through))
        if not len(shown):
            return
        sample = shown[:: len(shown) // 2000 + 1]
        angles = cloud.radii[sample] / np.linalg.norm(rays[sample], axis=1).clip(_NEAR_M)
        width_px = self.widget.frame.width / math.tan(math.radians(_FIELD_OF_VIEW_DEG) / 2)
        points = o3d.t.geometry.PointCloud(cloud.positions[shown])
        points.point.colors = colours[shown] / np.float32(255)
        material = rendering.MaterialRecord()
        material.shader, material.sRGB_color = "defaultUnlit", False
        material.point_size = np.clip(width_px * np.median(angles), *_POINT_SIZES_PX)
        self._scene.add_geometry("map", points, material, False)

    def draw_lines(
        self, name: str, ends: Array, colour: tuple[float, ...], width_px: float
    ) -> None:
        """Draw lines, replacing the earlier ones of that name."""
        self._remove(name)
        ends = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > 1e-6]
        if not len(ends):
            return
        lines = o3d.geometry.LineSet(
            o3d.utility.Vector3dVector(ends.reshape(-1, 3)),
            o3d.utility.Vector2iVector(np.arange(2 * len(ends), dtype=np.int32).reshape(-1, 2)),
        )
        material = rendering.MaterialRecord()
        material.shader, material.line_width = "unlitLine", width_px
        material.base_color = *colour, 1.0
        self._scene.add_geometry(name, lines, material, False)

    def _remove(self, name: str) -> None:
        self._scene.remove_geometry(name)
        self.widget.force_redraw()
