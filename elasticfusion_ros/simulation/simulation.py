"""A scene, a camera path and a sensor, played as a recording."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3, Counts2, Floats3
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, to_twist
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.stereo import StereoPair, beside
from elasticfusion_ros.simulation.disparity import DEEPEST_M, DEPTH_SCALE
from elasticfusion_ros.simulation.lighting import LIGHTINGS, on_day
from elasticfusion_ros.simulation.new_ground import in_new_ground, spread_intervals
from elasticfusion_ros.simulation.paths import RATE_HZ, camera_pose
from elasticfusion_ros.simulation.raycast import Hits, cast_rays
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.shading import shade
from elasticfusion_ros.simulation.shapes import Solids, placement
from elasticfusion_ros.simulation.texture_atlas import bake

BASELINE_M = 0.09
_SMALLEST_WIDTH = 16
_COVERED_GREY = 4
_SEEDS_PER_DAY = 1000
_REPEATED = cv2.BORDER_REPLICATE


def check_seed(seed: int) -> None:
    """Refuse a negative seed, which NumPy's generators do not take."""
    if seed < 0:
        raise InputError(f"The seed is {seed}: give a whole number, 0 or more.")


def seed_of_day(seed: int, day: int) -> int:
    """For what differs from day to day: noise, shake and the way that is taken."""
    if day < 1:
        raise InputError(f"The day is {day}: give a whole number, 1 or more.")
    return seed + _SEEDS_PER_DAY * (day - 1)


class Simulation:
    """Frames at 30 Hz from (n, 4, 4) `world_from_camera` poses of the optical frame.

    Frames are rendered on demand, from any thread, and depend only on the arguments given here.
    `readings`, one for each pose, become `Frame.robot`. A later `day` has other light and noise.
    """

    def __init__(
        self,
        scene: Scene,
        poses: Array,
        *,
        seed: int = 0,
        width: int = 640,
        sensor: Sensor | None = None,
        lighting: str = "day",
        day: int = 1,
        readings: Sequence[RobotReadings] | None = None,
        base_from_camera: Transform | None = None,
    ) -> None:
        check_seed(seed)
        self._noise_seed = seed_of_day(seed, day)
        if width < _SMALLEST_WIDTH:
            raise InputError(f"The width is {width}: give at least {_SMALLEST_WIDTH} pixels.")
        if lighting not in LIGHTINGS:
            raise InputError(f"There is no lighting '{lighting}': choose {' or '.join(LIGHTINGS)}.")
        if readings is not None and len(readings) != len(poses):
            raise InputError(f"There are {len(readings)} readings: give one for each pose.")
        self._lighting, self._readings = on_day(LIGHTINGS[lighting], day, seed), readings
        self.scene, self.seed = scene, seed
        self._mount = base_from_camera
        self.sensor = sensor or Sensor()
        self.ground_truth = Trajectory(np.arange(len(poses)) / RATE_HZ, _checked(poses))
        height, focal = width * 3 // 4, width * (self.sensor.focal_px / 640)
        self.camera = Camera(
            width=width, height=height, fx=focal, fy=focal, cx=(width - 1) / 2, cy=(height - 1) / 2
        )

    @property
    def base_from_camera(self) -> Transform:
        """The robot's. A hand-held camera's base is level at the start, with x ahead."""
        mount = self._readings[0].base_from_camera if self._readings else self._mount
        pitch_deg = np.degrees(np.arcsin(self.ground_truth.poses[0, 2, 2]))
        return camera_pose(0, 0, 0, 0, pitch_deg) if mount is None else mount

    def twin(self, sensor: Sensor | None, width: int | None, noise_seed: int) -> "Simulation":
        """Another camera in the same world."""
        choices: Any = {"width": width or self.camera.width, "sensor": sensor or self.sensor}
        twin = Simulation(self.scene, self.ground_truth.poses, seed=self.seed, **choices)
        twin._lighting, twin._noise_seed = self._lighting, noise_seed
        return twin

    def __len__(self) -> int:
        return len(self.ground_truth)

    def __iter__(self) -> Iterator[Frame]:
        return map(self.frame, range(len(self)))

    @cached_property
    def in_new_ground(self) -> NDArray[np.bool_]:
        """For each frame, whether the camera is where it has not been before."""
        return in_new_ground(self.ground_truth.poses[:, :3, 3])

    def spells_in_new_ground(
        self, count: int, duration_s: float = 3.0
    ) -> tuple[tuple[float, float], ...]:
        """Intervals for `Sensor.covered_s`, spread evenly over the path's new ground."""
        return spread_intervals(self.in_new_ground, count, duration_s)

    def frame(self, index: int) -> Frame:
        """One frame of the path. A negative index counts from the end."""
        frame = self.render(*self.moment(index))
        return frame if self._readings is None else replace(frame, robot=self._readings[index])

    def pair(self, index: int, baseline_m: float = BASELINE_M) -> StereoPair:
        """The same through a stereo head, whose left camera is on the path."""
        pair = self.render_pair(*self.moment(index), baseline_m)
        return pair if self._readings is None else replace(pair, robot=self._readings[index])

    def moment(self, index: int) -> tuple[Transform, float, Array]:
        """The pose, the time, and the twist per second."""
        if not -len(self) <= index < len(self):
            raise InputError(f"There is no frame {index}: give 0 to {len(self) - 1}.")
        index = operator.index(index) % len(self)
        poses = self.ground_truth.poses
        before, after = max(index - 1, 0), min(index + 1, len(self) - 1)
        motion = to_twist(inverse(poses[before]) @ poses[after])
        return poses[index], index / RATE_HZ, motion * RATE_HZ / max(after - before, 1)

    def render(
        self, world_from_camera: Transform, time_s: float, twist_per_s: Array | None = None
    ) -> Frame:
        """The view from any pose. The camera's velocity in its own frame, if given, blurs it."""
        return self._render(world_from_camera, time_s, twist_per_s, self._random(time_s))

    def render_pair(
        self,
        world_from_left: Transform,
        time_s: float,
        twist_per_s: Array | None = None,
        baseline_m: float = BASELINE_M,
    ) -> StereoPair:
        """The colour of two such views. Each camera has its own noise and its own exposure."""
        random = self._random(time_s)
        left, right = (
            self._render(pose, time_s, twist_per_s, random).colour
            for pose in (world_from_left, _checked([world_from_left])[0] @ beside(baseline_m))
        )
        assert left is not None and right is not None
        return StereoPair(
            stamp=time_s, camera=self.camera, baseline_m=baseline_m, left=left, right=right
        )

    def _random(self, time_s: float) -> np.random.Generator:
        if not np.isfinite(time_s):
            raise InputError(f"The time is {time_s}: give it in seconds.")
        return np.random.default_rng((self._noise_seed, round(time_s * 1e6) % 2**64))

    def _render(
        self,
        world_from_camera: Transform,
        time_s: float,
        twist_per_s: Array | None,
        random: np.random.Generator,
    ) -> Frame:
        solids = self.scene.solids(_checked(np.asarray(world_from_camera)[None])[0], time_s)
        hits = cast_rays(solids, self.camera)
        depth = self.sensor.measure_depth(hits, self.camera, random, self._noise_seed)
        image = self._exact_colour(solids, hits)
        if self.sensor.hole_share:
            depth[self.sensor.holes(_world_points(hits, world_from_camera))] = 0
        if self.sensor.readout_s and twist_per_s is not None:
            depth, image = self._rolled(hits, depth, image, twist_per_s * self.sensor.readout_s)
        if self.sensor.is_covered(time_s):
            depth[:], image[:] = 0, _COVERED_GREY
        flow_px_per_s = np.zeros(2) if twist_per_s is None else self._flow(twist_per_s, hits)
        colour = self.sensor.measure_colour(image, flow_px_per_s, time_s, random)
        return Frame(
            stamp=time_s, camera=self.camera, depth=depth, colour=colour, depth_scale=DEPTH_SCALE
        )

    def _exact_colour(self, solids: Solids, hits: Hits) -> Bytes3 | Floats3:
        """What the colour camera sees: the same rays, unless it is out of register."""
        camera, zoom = self.camera, 1 + self.sensor.colour_focal_error
        if zoom != 1 or any(self.sensor.colour_offset_m):
            camera = replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom)
            depth_from_colour = placement(*self.sensor.colour_offset_m).astype(np.float32)
            shape_from_colour = solids.shape_from_reference @ depth_from_colour
            solids = solids._replace(shape_from_reference=shape_from_colour)
            hits = cast_rays(solids, camera)
        image = shade(solids, hits, bake(self.scene, self.seed, self._lighting), camera)
        if not len(self.scene.lamps):
            return image
        from elasticfusion_ros.simulation.gloss import add_gloss  # others need not compile it

        return add_gloss(image, self.scene.all_shapes, solids, hits)

    def _rolled(self, hits: Hits, depth: Counts2, image: Any, twist: Array) -> tuple[Counts2, Any]:
        """The images as rows that are read in turn see them, while the camera moves by `twist`."""
        camera = self.camera
        v, u = np.indices(depth.shape)
        rays = np.asarray(np.dstack([u, v, np.ones_like(u)]) @ np.linalg.inv(camera.matrix).T)
        flows = np.cross(twist[3:], rays) + twist[:3] / hits.depth_m[..., None]
        rays += flows * np.linspace(-0.5, 0.5, camera.height)[:, None, None]
        pixels = (rays @ camera.matrix[:2].T / rays[..., 2:]).astype(np.float32)
        at = pixels[..., 0], pixels[..., 1]
        read = np.rint(cv2.remap(depth, *at, cv2.INTER_NEAREST) / rays[..., 2]).clip(0, 65535)
        return read.astype(np.uint16), cv2.remap(image, *at, cv2.INTER_LINEAR, None, _REPEATED)

    def _flow(self, twist_per_s: Array, hits: Hits) -> Array:
        """Pixels per second at the image's centre, for a surface at the view's median depth."""
        ahead = np.array([0, 0, np.median(hits.depth_m[::16, ::16])])
        velocity = -twist_per_s[:3] - np.cross(twist_per_s[3:], ahead)
        return np.asarray(self.camera.fx * velocity[:2] / ahead[2])


def _world_points(hits: Hits, world_from_camera: Transform) -> Floats3:
    z, pose = hits.depth_m.clip(0, DEEPEST_M), world_from_camera.astype(np.float32)
    points = np.stack([hits.ray_x * z, hits.ray_y[:, None] * z, z])
    return np.asarray(np.tensordot(pose[:3, :3], points, 1) + pose[:3, 3, None, None], np.float32)


def _checked(poses: Array | list[Transform]) -> Array:
    poses = np.asarray(poses, np.float64)
    if poses.shape[1:] != (4, 4) or not np.isfinite(poses).all():
        raise InputError("A camera pose is malformed: give each as a 4x4 matrix of finite numbers.")
    return poses
