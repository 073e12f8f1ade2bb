"""Whether a recording, its side files and the settings fit together."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import checking_depth_sizes
from elasticfusion_ros.io.exports.earlier import read_report
from elasticfusion_ros.io.exports.export import check_apart
from elasticfusion_ros.io.sources import Recording, open_recording
from elasticfusion_ros.io.sources.far_poses import without_far_poses
from elasticfusion_ros.io.sources.images import NO_READING
from elasticfusion_ros.io.sources.poses import PoseInterpolator
from elasticfusion_ros.tracking.working_size import check_working_size
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
_SAMPLED_FRAMES = 16
_ENOUGH_FRAMES = 3
_SAMPLING_STEP = 4
_USUAL_SHARE_IN_RANGE = 0.1
_USUAL_DISTANCE_M = (0.55, 4.5)  # the median reading of a depth camera indoors
# The commonest first.
_SCALES = {
    1000: "millimetres",
    5000: "TUM's unit",
    4000: "a RealSense L515's quarter millimetres",
    1: "metres",
    10000: "tenths of a millimetre",
    8000: "a RealSense SR300's eighths of a millimetre",
}
_RARE_SCALES = {100: "centimetres", 256: "KITTI's unit"}  # they would explain any close-up too


def open_if_it_fits(config: Config, path: Path, **choices: Any) -> Recording:
    """`open_recording`, unless the memory could not take its frames with these settings."""
    check = partial(check_working_size, config.input)
    with checking_depth_sizes(check):
        recording = open_recording(path, working_width_px=config.input.working_width_px, **choices)
    for each in (cameras := recording.so_far.cameras).values():
        check(each.camera.width, each.camera.height)
    config.input.check_cameras(len(cameras))
    return recording


def check_depth_scales(recording: Recording, config: Config) -> list[str]:
    """`check_depth_scale` for each camera."""
    doubts = []
    for name in recording.so_far.cameras:
        doubts += check_depth_scale(recording, config, name)
    return doubts


def check_depth_scale(recording: Recording, config: Config, name: str = "") -> list[str]:
    """Refuse a depth scale that leaves nothing to map; warn of an unlikely one, and return why."""
    near_m, far_m = config.input.min_depth_m, config.input.max_depth_m
    shares, medians_m = [], []
    for count in (_ENOUGH_FRAMES, _SAMPLED_FRAMES):  # a longer look only if something is amiss
        cameras = (recording.so_far if count == _ENOUGH_FRAMES else recording).cameras
        part = cameras.get(name) or next(iter(cameras.values()))
        for frame in part.sample(count):
            depth = frame.depth[::_SAMPLING_STEP, ::_SAMPLING_STEP]
            readings_m = depth[(depth > 0) & (depth < NO_READING)] * frame.metres_per_unit
            if len(readings_m):
                shares.append(np.mean((readings_m >= near_m) & (readings_m <= far_m)))
                medians_m.append(np.median(readings_m))
        if not shares:  # a covered lens in these frames says nothing of the others
            continue
        distance_m = float(np.median(medians_m))
        is_in_range = max(shares) >= _USUAL_SHARE_IN_RANGE
        if is_in_range and (_is_usual(distance_m) or not part.depth_scale_assumed):
            return []
    if not shares:
        return []

    if part.baseline_m:
        return _doubt_range(part.baseline_m, distance_m, config, any(shares))
    message = f"At a depth scale of {part.depth_scale:g}, the scene is {distance_m:.3g} m away"
    message += f" from the camera '{name}'" if name else ""
    option = f"--cameras with {name}:" if name else "--depth-scale "
    scales = _SCALES if is_in_range else _SCALES | _RARE_SCALES
    likely = _likely_scales(distance_m, part.depth_scale, scales, option)
    if is_in_range and likely is None:  # a close-up or a hall, which no other scale explains
        return []
    remedy = likely or "give the units per metre with --depth-scale"
    if is_in_range:
        message += f", and the recording does not state its scale: if that is wrong, {remedy}."
    else:
        message += (
            f" and {'hardly any' if max(shares) else 'no'} pixel lies between {near_m:g} and "
            f"{far_m:g} m: {remedy}; or change input.min_depth_m and input.max_depth_m with --set."
        )
    if not max(shares):
        raise InputError(message)
    _log.warning("%s", message)
    return [f"a wrong depth scale: {remedy}"]


def _doubt_range(baseline_m: float, distance_m: float, config: Config, has_any: bool) -> list[str]:
    """The same for stereo pairs, which see as far as their baseline lets them."""
    remedy = f"check the baseline of {baseline_m:.3g} m, or widen the range with --set"
    message = (
        f"The stereo pairs show a scene {distance_m:.3g} m away, and little or none of it between "
        f"{config.input.min_depth_m:g} and {config.input.max_depth_m:g} m: {remedy} "
        f"input.max_depth_m={min(math.ceil(2 * distance_m), 100)} or input.min_depth_m."
    )
    if not has_any:
        raise InputError(message)
    _log.warning("%s", message)
    return [f"a scene that is out of range: {remedy}"]


def _is_usual(distance_m: float) -> bool:
    return _USUAL_DISTANCE_M[0] <= distance_m <= _USUAL_DISTANCE_M[1]


def _likely_scales(
    distance_m: float, used: float, scales: dict[int, str], option: str
) -> str | None:
    """All that fit: 4000 and 5000 both look right, and the wrong one shrinks the map by a fifth."""
    offers = [
        f"{option}{scale} ({unit}) for {distance_m * used / scale:.2g} m"
        for scale, unit in scales.items()
        if scale != used and _is_usual(distance_m * used / scale)
    ]
    return f"give {', or '.join(offers)}" if offers else None


def doubt_intrinsics(recording: Recording) -> list[str]:
    """A warning for the report, if nothing in the recording confirms its intrinsics."""
    if not recording.intrinsics_assumed:
        return []
    return [f"the intrinsics, assumed from {recording.intrinsics_origin}: give --calibration"]


def check_map_options(
    load: Path | None, localize: bool, poses: Path | None, output: Path, refine: bool
) -> None:
    """Refuse options for loading and localising that cannot go together."""
    if localize and load is None:
        raise InputError("--localize needs a map: give it with --load MAP.")
    if localize and refine:
        raise InputError("Localising makes no map to refine: drop --refine or --localize.")
    if localize and load:
        check_apart(load, output)
    if load and poses:
        raise InputError("Given poses cannot be placed in a loaded map: drop --poses or --load.")


def given_poses(path: Path, recording: Recording) -> PoseInterpolator:
    """The poses of `--poses`, which must cover at least one frame."""
    poses, findings = without_far_poses(recording.read_poses(path), path)
    recording.findings += findings
    return recording.cover(poses, path, Option.POSES)


def usable_ground_truth(recording: Recording) -> Trajectory | None:
    """The recording's ground truth; None, with a warning, if it is malformed."""
    try:
        return recording.ground_truth
    except InputError as error:
        _log.warning("The ground truth is left out. %s", error)
        return None


def rate_of(result: Path) -> float | None:
    """The `--fps` of the run that wrote an output folder, or a file in one."""
    found = read_report(result if result.is_dir() else result.parent).get("input")
    fps = found.get("fps") if isinstance(found, dict) else None
    return fps if isinstance(fps, float) else None
