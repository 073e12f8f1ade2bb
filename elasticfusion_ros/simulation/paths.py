"""Smooth camera paths with the shake of a hand or the vibration of a robot."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import Array, Transform

RATE_HZ = 30.0
_BODY_FROM_OPTICAL = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], np.float64)
_SMOOTHING_S = 0.5
_HALF_TURN_S = 1.1  # a right angle then peaks at about 40 degrees per second
# A slow sway and a quick tremor: time scale, then deviation in position and in angle.
_SHAKES_S_M_DEG = ((0.45, 0.010, 0.7), (0.08, 0.0012, 0.15))
_SWINGS_DEG, _SWINGS_HZ, _BURST_S = np.array([12, 30, 20]), np.array([0.7, 0.85, 0.6]), 3.0
_CORNERING_S = 1.1  # a robot's right angle then peaks at about 40 degrees per second
_STANDING_S = 1.5  # added at each end, and smoothed into a start and a stop
_OFF_CENTRE_M = 0.12
_VIBRATION_S, _VIBRATION_DEG = 0.05, 0.1


class Waypoint(NamedTuple):
    """Where the camera is at a time. Yaw runs on past 360 degrees; positive pitch looks up."""

    time_s: float
    x: float
    y: float
    yaw_deg: float
    pitch_deg: float = -14.0
    z: float = 1.4


def camera_pose(
    x: float, y: float, z: float, yaw_deg: float = 0, pitch_deg: float = 0, roll_deg: float = 0
) -> Transform:
    """`world_from_camera` of an optical frame. With no angles it is level and looks along +x."""
    world_from_body = Rotation.from_euler("ZYX", [yaw_deg, -pitch_deg, roll_deg], degrees=True)
    world_from_camera = np.eye(4)
    world_from_camera[:3, :3] = world_from_body.as_matrix() @ _BODY_FROM_OPTICAL
    world_from_camera[:3, 3] = x, y, z
    return world_from_camera


def hand_held(waypoints: Sequence[Waypoint], seed: int) -> Array:
    """(n, 4, 4) poses at `RATE_HZ` that pass near the waypoints, rounding off each corner."""
    knots_s = [point.time_s for point in waypoints]
    knots = np.array([(p.x, p.y, p.z, p.yaw_deg, p.pitch_deg, 0) for p in waypoints])
    times_s = np.arange(round(knots_s[-1] * RATE_HZ)) / RATE_HZ
    states = np.column_stack([np.interp(times_s, knots_s, values) for values in knots.T])
    states = gaussian_filter1d(states, _SMOOTHING_S * RATE_HZ, axis=0, mode="nearest")
    random = np.random.default_rng(seed)
    for scale_s, shift_m, turn_deg in _SHAKES_S_M_DEG:
        states += _smooth_noise(states.shape, scale_s, random) * np.repeat([shift_m, turn_deg], 3)
    return np.array([camera_pose(*state) for state in states])


def swung(waypoints: Sequence[Waypoint], seed: int) -> Array:
    """As `hand_held`, with a wrist that swings and rolls the camera in bursts of up to 200°/s."""
    poses = hand_held(waypoints, seed)
    times_s = np.arange(len(poses))[:, None] / RATE_HZ
    phases = np.random.default_rng(seed).uniform(0, math.tau, 3)
    bursts = np.sin(math.pi * times_s / _BURST_S) ** 2
    turns_deg = bursts * _SWINGS_DEG * np.sin(math.tau * _SWINGS_HZ * times_s + phases)
    poses[:, :3, :3] = poses[:, :3, :3] @ Rotation.from_rotvec(turns_deg, degrees=True).as_matrix()
    return poses


def walk(corners: Sequence[tuple[float, float]], speed_m_per_s: float) -> list[Waypoint]:
    """Waypoints along straight legs, looking ahead and turning at each corner."""
    points = np.array(corners)
    legs = np.diff(points, axis=0)
    headings_deg = np.degrees(np.unwrap(np.arctan2(legs[:, 1], legs[:, 0])))
    arrivals_s = distances_along(points) / speed_m_per_s

    def passing(time_s: float, yaw_deg: float) -> Waypoint:
        x, y = (float(np.interp(time_s, arrivals_s, values)) for values in points.T)
        return Waypoint(time_s, x, y, yaw_deg)

    waypoints = [passing(0, headings_deg[0])]
    for time_s, (before, after) in zip(
        arrivals_s[1:-1], itertools.pairwise(headings_deg), strict=True
    ):
        waypoints += [
            passing(time_s - _HALF_TURN_S, before),
            passing(time_s, (before + after) / 2),
            passing(time_s + _HALF_TURN_S, after),
        ]
    return [*waypoints, passing(arrivals_s[-1], headings_deg[-1])]


def driven(corners: Sequence[tuple[float, float]], speed_m_per_s: float, seed: int) -> Array:
    """(n, 4, 4) `world_from_base` at `RATE_HZ` of a robot that rounds each corner, heading along
    its path and vibrating in pitch and roll."""
    random = np.random.default_rng(seed)
    points = corners + random.uniform(-_OFF_CENTRE_M, _OFF_CENTRE_M, (len(corners), 2))
    arrivals_s = distances_along(points) / speed_m_per_s
    times_s = np.arange(-_STANDING_S, arrivals_s[-1] + _STANDING_S, 1 / RATE_HZ)
    track = np.column_stack([np.interp(times_s, arrivals_s, values) for values in points.T])
    track = gaussian_filter1d(track, _CORNERING_S * RATE_HZ, axis=0, mode="nearest")
    along_x, along_y = np.gradient(track, axis=0).T
    tilts_rad = np.radians(_VIBRATION_DEG) * _smooth_noise(track.shape, _VIBRATION_S, random)
    angles_rad = np.column_stack([np.arctan2(along_y, along_x), tilts_rad])
    world_from_base = np.tile(np.eye(4), (len(track), 1, 1))
    world_from_base[:, :3, :3] = Rotation.from_euler("ZYX", angles_rad).as_matrix()
    world_from_base[:, :2, 3] = track
    return world_from_base


def distances_along(points: Array) -> Array:
    """The length of a polyline up to each of its points."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def _smooth_noise(shape: tuple[int, ...], scale_s: float, random: Generator) -> Array:
    """Low-pass noise of unit deviation; time runs along the first axis."""
    width = scale_s * RATE_HZ
    noise = gaussian_filter1d(random.standard_normal(shape), width, axis=0, mode="wrap")
    return np.asarray(noise * math.sqrt(2 * math.sqrt(math.pi) * width))
