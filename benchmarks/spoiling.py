"""Ways to spoil a short recording, so that its map is wrong by a known amount, or still right."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np
from numpy.random import Generator

from benchmarks.harness import replayed
from elasticfusion_ros import Config, Frame
from elasticfusion_ros.core.geometry.transforms import Array, from_twist, inverse

_KINECT_NOISE_PER_M = 0.0015  # times the square of the depth


@dataclass(frozen=True)
class Take:
    """Frames with their true poses, and how they are to be mapped."""

    frames: Sequence[Frame]
    truth: Array
    given: Array | None = None
    config: Config = field(default_factory=Config)
    is_broken: bool = False  # by wrong rotations, which the ATE may not show
    cause: str | None = None  # that a finding should name


def _each(take: Take, change: Callable[[Frame], Frame]) -> Take:
    return replace(take, frames=[change(frame) for frame in take.frames])


def _with_depth(take: Take, change: Callable[[Frame, np.ndarray], np.ndarray]) -> Take:
    def changed(frame: Frame) -> Frame:
        depth_m = frame.depth * np.float32(frame.metres_per_unit)
        return replace(frame, depth=change(frame, depth_m), depth_scale=None)

    return _each(take, changed)


def _ripples(shape: tuple[int, ...], rows: int, random: Generator) -> np.ndarray:
    coarse = random.standard_normal((rows, rows * 4 // 3), np.float32)
    return np.asarray(cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC))


def _thinned(take: Take, random: Generator) -> Take:
    step = int(random.integers(2, 5))
    return Take(take.frames[::step], take.truth[::step])


def _reversed(take: Take, _: Generator) -> Take:
    ends = take.frames[0].stamp + take.frames[-1].stamp
    frames = [replayed(frame, ends - frame.stamp, backwards=True) for frame in take.frames]
    return Take(frames[::-1], take.truth[::-1])


def _depth_only(take: Take, _: Generator) -> Take:
    return _each(take, lambda frame: replace(frame, colour=None, colour_stamp=None))


def _noisy(take: Take, random: Generator) -> Take:
    sigma_per_m = np.float32(random.uniform(2, 4) * _KINECT_NOISE_PER_M)
    return _with_depth(take, lambda _, z: z + sigma_per_m * z * z * _ripples(z.shape, 60, random))


def _holed(take: Take, random: Generator) -> Take:
    return _with_depth(take, lambda _, z: z * (_ripples(z.shape, 24, random) < 0.22))  # 40%


def _wrong_focal_length(take: Take, random: Generator) -> Take:
    camera, zoom = take.frames[0].camera, random.uniform(1.1, 1.3) ** random.choice([-1, 1])
    camera = replace(camera, fx=camera.fx * zoom, fy=camera.fy * zoom)
    return replace(_each(take, lambda frame: replace(frame, camera=camera)), cause="intrinsics")


def _wrong_scale(take: Take, random: Generator) -> Take:
    scale = np.float32(random.choice([0.8, 1.25]))  # 5000 units per metre for 4000, or the reverse
    return _with_depth(take, lambda _, z: z * scale)


def _ray_lengths(take: Take, _: Generator) -> Take:
    camera = take.frames[0].camera
    v, u = np.mgrid[: camera.height, : camera.width]
    lengths = np.hypot(1, np.hypot((u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy))
    stretch = lengths.astype(np.float32)
    return replace(_with_depth(take, lambda _, z: z * stretch), cause="depth_shape")


def _without_loops(take: Take, _: Generator) -> Take:
    return replace(take, config=Config(loops={"enabled": False}))


def _given(take: Take, _: Generator) -> Take:
    return replace(take, given=take.truth)


def _direction(random: Generator) -> Array:
    vector = random.standard_normal(3)
    return np.asarray(vector / np.linalg.norm(vector))


def _slipped(take: Take, twist: Array, frames: int, random: Generator) -> Take:
    """The poses go wrong by `twist` over some frames near the middle, and stay so.

    In three runs of four the images are spoilt too.
    """
    count = len(take.frames)
    first = int((count - frames) * random.uniform(0.35, 0.65))
    slips = [from_twist(twist / frames * (first <= i < first + frames)) for i in range(count)]
    poses = [take.truth[0]]
    for before, after, slip in zip(take.truth, take.truth[1:], slips[1:], strict=False):
        poses.append(poses[-1] @ inverse(before) @ after @ slip)
    harder = (_given, _depth_only, _noisy, _holed)[random.integers(4)]
    return replace(harder(take, random), given=np.array(poses))


def _jump(take: Take, random: Generator) -> Take:
    return _slipped(take, np.r_[random.uniform(0.3, 0.6) * _direction(random), 0, 0, 0], 1, random)


def _drift(take: Take, random: Generator) -> Take:
    twist = np.r_[random.uniform(0.5, 1) * _direction(random), 0.2 * _direction(random)]
    return _slipped(take, twist, len(take.frames), random)


def _doubled(take: Take, random: Generator) -> Take:
    """A quarter turn that the camera never made, at once or over up to ten frames."""
    twist = np.array([0, 0, 0, 0, random.choice([-1, 1]) * np.pi / 2, 0])
    return replace(_slipped(take, twist, random.choice([1, 4, 10]), random), is_broken=True)


def _misread_poses(take: Take, random: Generator) -> Take:
    opengl, body = np.diag([1.0, -1, -1, 1]), np.eye(4)[:, [2, 0, 1, 3]] * (1, -1, -1, 1)
    in_feet = take.truth.copy()
    in_feet[:, :3, 3] /= 0.3048
    choices = take.truth @ opengl, take.truth @ body, np.array([*map(inverse, take.truth)]), in_feet
    return replace(
        take, given=choices[random.integers(len(choices))], is_broken=True, cause="poses"
    )


SPOILERS: dict[str, Callable[[Take, Generator], Take]] = {
    "as recorded": lambda take, _: take,
    "thinned": _thinned,
    "reversed": _reversed,
    "depth only": _depth_only,
    "noise": _noisy,
    "holes": _holed,
    "no loops": _without_loops,
    "focal length": _wrong_focal_length,
    "depth scale": _wrong_scale,
    "ray lengths": _ray_lengths,
    "true poses": _given,
    "jump": _jump,
    "drift": _drift,
    "doubled": _doubled,
    "misread poses": _misread_poses,
}
