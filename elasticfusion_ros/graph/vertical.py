"""Which way is up: the IMU, the mount, the floor and the way the camera is held vote on it."""

import math
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import AXES, Upright, angle_deg, image_up
from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame
from elasticfusion_ros.graph.floor import Floor, find_floor
from elasticfusion_ros.wording import Option

# How far from each source's vertical a floor's normal is sought. None stands for the image.
SEARCH_DEG = {"gravity": 12.0, "tf": 40.0, "poses": 40.0, None: 50.0}
_SAME_DEG, _ROUGHLY_DEG, _OTHER_AXIS_DEG = 12.0, 60.0, 75.0
_CROOKED_MOUNT_DEG = 4.0
# Votes. A sensor beats an upright image with a floor in it, since walls and ceilings pass for
# floors; it does not if that floor also lies at the mount's height, or if its fault is explained.
_SENSOR, _HAND_HELD_MOUNT, _UPRIGHT_IMAGE = 20, 11, 10
_FLOOR, _AT_MOUNTED_HEIGHT, _EXPLAINED = 8, 20, 12
_BASE_ABOVE_FLOOR_M = -0.05, 0.15
_OPTICAL_FROM_BODY = np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]])
_TELLING_TURN_DEG, _GYRO_MEMORY_S, _WRONG_GYRO_SHARE, _MIN_WRONG_TURNS = 10.0, 3.0, 0.7, 2
_NAMES = {"gravity": "The IMU", "tf": "The camera's mount on TF"}
_REMEDIES = {
    "gravity": "check its frame in TF, and that it reads +9.8 m/s² upwards at rest",
    "tf": "correct the transform from the robot's base to the camera's optical frame",
}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A vertical in the camera's frame, who proposes it, and the floor that lies across it."""

    source: str | None
    up: Array
    floor: Floor | None


class Witnesses:
    """Hears the sensors of one session, and keeps a finding for each that is outvoted."""

    def __init__(self, axis: str) -> None:
        """`axis` is the setting `mapping.up`."""
        self.findings: dict[str, Finding] = {}  # by source
        self.is_confirmed = axis in AXES  # by the user, or by the floor at the mount's height
        self._axis = axis
        self._held: Array | None = None  # the first image's up, in odometry's frame
        self._heard: set[str] = set()
        self._dismissed: set[str] = set()
        self._gyro: _GyroCheck | None = None

    def hear(self, frame: TrackedFrame) -> bool:
        """Take in a frame's readings. Tells whether they show that the IMU has misled so far."""
        if self._held is None:
            self._held = frame.pose.odom_from_camera[:3, :3] @ self._image_up(frame.view)
        claims = self._claims(frame)
        for source in claims.keys() - self._heard - {"poses"}:
            self._heard.add(source)
            off_deg = angle_deg(claims[source], self._first_up(frame))
            if self._axis in AXES and off_deg > _ROUGHLY_DEG:
                self._dismissed.add(source)
                self._blame(source, f"puts up {off_deg:.0f}° from where {Option.UP} does")
            elif source == "gravity" and off_deg > _OTHER_AXIS_DEG:
                self._gyro = _GyroCheck()
        if self.is_confirmed or not (self._gyro and self._gyro.fails(frame.pose)):
            return False
        self._gyro, has_misled = None, "gravity" not in self.findings
        self._dismissed.add("gravity")
        self._blame("gravity", "turns about other axes than the camera does")
        return has_misled

    def gravity(self, frame: TrackedFrame) -> Array | None:
        """The IMU's vertical, unless it has been dismissed."""
        return self._claims(frame).get("gravity")

    def elect(self, frame: TrackedFrame, view: View, leader: str | None, up: Array) -> Candidate:
        """The best vertical for a map with no floor yet, whose own is `up` by `leader`'s word."""
        upright, claims = frame.pose.upright, self._claims(frame)
        if leader and not upright.stands:
            claims.pop("tf", None)  # in a hand it says no more than that the start was level
        proposed = {**claims, leader: up} if leader else claims
        candidates = [
            Candidate(source, each, find_floor(view, each[None], SEARCH_DEG[source]))
            for source, each in proposed.items()
        ]
        if not frame.is_given:
            likely = np.array([self._image_up(view), self._first_up(frame)])
            floor = find_floor(view, likely, SEARCH_DEG[None])
            if floor or not candidates:
                candidates.append(Candidate(None, likely[1], floor))
        best = max(candidates, key=lambda each: self._votes(each, proposed, frame))
        self.is_confirmed |= _is_at_mounted_height(best.floor, upright) and best.source == "tf"
        if not frame.is_given:
            self._judge(best, claims, frame)
        return best

    def _image_up(self, view: View) -> Array:
        return image_up(view.camera, self._axis if self._axis in AXES else "-y")

    def _first_up(self, frame: TrackedFrame) -> Array:
        assert self._held is not None
        return np.asarray(self._held @ frame.pose.odom_from_camera[:3, :3])

    def _claims(self, frame: TrackedFrame) -> dict[str, Array]:
        if frame.is_given:
            return {"poses": AXES[self._axis] @ frame.pose.odom_from_camera[:3, :3]}
        upright = frame.pose.upright
        said = {"gravity": upright.gravity, "tf": upright.mount}
        return {
            key: up for key, up in said.items() if up is not None and key not in self._dismissed
        }

    def _votes(self, candidate: Candidate, claims: dict[str, Array], frame: TrackedFrame) -> int:
        upright, floor = frame.pose.upright, candidate.floor
        up = floor.up if floor else candidate.up
        votes = _UPRIGHT_IMAGE * (angle_deg(up, self._first_up(frame)) < _OTHER_AXIS_DEG)
        for source, claim in claims.items():
            if source == candidate.source or angle_deg(claim, up) < _SAME_DEG:
                votes += _HAND_HELD_MOUNT if source == "tf" and not upright.stands else _SENSOR
            elif floor and _lacks_optical_turn(claim, up):
                votes += _EXPLAINED
        if floor:
            votes += _FLOOR + _AT_MOUNTED_HEIGHT * _is_at_mounted_height(floor, upright)
        return votes

    def _judge(self, best: Candidate, claims: dict[str, Array], frame: TrackedFrame) -> None:
        """Say who was outvoted. Without a floor, only a quarrel over the very axis is one."""
        up, stands = best.floor.up if best.floor else best.up, frame.pose.upright.stands
        allowed_deg = {
            "gravity": _SAME_DEG,
            "tf": _CROOKED_MOUNT_DEG if stands else SEARCH_DEG[None],
        }
        for source, claim in claims.items():
            self.findings.pop(source, None)
            off_deg = angle_deg(claim, up)
            if not best.floor and off_deg > _OTHER_AXIS_DEG and best.source:
                other = _NAMES[best.source].replace("The", "the")
                self._blame(source, f"puts up {off_deg:.0f}° from where {other} does", Cause.UP)
            elif best.floor and off_deg > _OTHER_AXIS_DEG and _lacks_optical_turn(claim, up):
                self.findings[source] = Finding(
                    Cause.UP,
                    f"{_NAMES[source]} fits the floor only if the images name a frame with x "
                    "forward, so the floor levelled the map: stamp them with an optical frame, "
                    "which has z forward and y down, and add that frame to TF.",
                )
            elif best.floor and off_deg > allowed_deg[source]:
                self._blame(source, f"puts up {off_deg:.0f}° from the floor in view")

    def _blame(self, source: str, fault: str, cause: Cause | None = None) -> None:
        self.findings[source] = Finding(
            cause or (Cause.IMU if source == "gravity" else Cause.UP),
            f"{_NAMES[source]} {fault}, and did not level the map: {_REMEDIES[source]}.",
        )


class _GyroCheck:
    """An IMU whose axes are not where TF says has both its gyro and its gravity wrong."""

    def __init__(self) -> None:
        self._since: OdometryPose | None = None
        self._wrong = self._right = 0

    def fails(self, now: OdometryPose) -> bool:
        """Whether most turns so far were about other axes than the camera's."""
        then = self._since or now
        before, after = then.robot.gyro_from_camera, now.robot.gyro_from_camera
        is_stale = then.segment != now.segment or now.clock_s - then.clock_s > _GYRO_MEMORY_S
        if before is None or after is None or is_stale:
            self._since = now
            return False
        felt = then.odom_from_camera.copy()
        felt[:3, :3] = felt[:3, :3] @ before.T @ after
        turn_deg = separation(then.odom_from_camera, now.odom_from_camera)[1]
        self._since = then
        if turn_deg > _TELLING_TURN_DEG:
            is_wrong = separation(felt, now.odom_from_camera)[1] > _WRONG_GYRO_SHARE * turn_deg
            self._wrong, self._right = self._wrong + is_wrong, self._right + (not is_wrong)
            self._since = now
        return self._wrong >= _MIN_WRONG_TURNS and self._wrong > self._right


def _is_at_mounted_height(floor: Floor | None, upright: Upright) -> bool:
    least_m, most_m = _BASE_ABOVE_FLOOR_M
    return bool(floor and upright.stands and least_m < floor.height_m - upright.height_m < most_m)


def _lacks_optical_turn(claim: Array, up: Array) -> bool:
    """Whether a claim is right for a body's axes, x forward and z up, in place of the optical."""
    return claim[2] > math.sqrt(0.5) and angle_deg(_OPTICAL_FROM_BODY @ claim, up) < _SAME_DEG
