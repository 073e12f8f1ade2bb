"""Posed pictures and starting points, as COLMAP's binary model and Nerfstudio's description."""

import json
import logging
import os
import struct
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.errors import InputError, OutputError
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.io.exports.export import Writers, replace_together, unwritable
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.exports.thinning import taken
from elasticfusion_ros.io.textured.sight import Posed, sights
from elasticfusion_ros.io.textured.surface import Surface
from elasticfusion_ros.io.textured.survey import Sightings, Survey

_log = logging.getLogger(__name__)
_IMAGES, _MODEL, _POINTS, _TRANSFORMS = _NAMES = "images", "sparse", "points.ply", "transforms.json"
_PINHOLE = 1  # COLMAP's number for that model
_JPEG_QUALITY = 95
_BLURRED = -0.1  # of `Survey.sharpness`
_MIN_SHOWN_ELSEWHERE = 0.8  # of a blurred picture's points, for it to be left out
_MIN_POINTS = 20
_OBSERVATION = np.dtype([("pixel", "<f8", 2), ("point", "<i8")])


@dataclass(frozen=True, eq=False)
class _Shot:
    """In COLMAP's terms: the focal lengths are above 0, and the first pixel's centre is at 0.5."""

    name: str
    keyframe: Keyframe
    camera: Camera
    map_from_camera: Transform
    window: tuple[slice, slice]  # of the keyframe's picture
    points: NDArray[np.intp]
    pixels: Floats2

    @classmethod
    def of(cls, number: int, keyframe: Keyframe, pose: Transform, seen: Sightings) -> "_Shot":
        assert keyframe.photo
        whole, factor = keyframe.photo.taken.camera, keyframe.photo.taken.factor
        left, top, right, bottom = 0, 0, whole.width, whole.height
        if (unseen := keyframe.full_view().masked) is not None:
            left, top, right, bottom = (factor * each for each in _clear_window(unseen))
        width, height = right - left, bottom - top
        cx, cy = whole.cx + 0.5 - left, whole.cy + 0.5 - top
        pixels = (seen.pixels + 0.5 - (left, top)).astype(np.float32)
        if whole.fy < 0:  # the map is a mirror image of what such a picture shows
            pose, cx, pixels[:, 0] = pose * (-1, -1, 1, 1), width - cx, width - pixels[:, 0]
        camera = Camera(width=width, height=height, fx=whole.fx, fy=abs(whole.fy), cx=cx, cy=cy)
        kept = ((pixels > 0) & (pixels < (width, height))).all(axis=1)
        name, window = f"{number:05}.jpg", (slice(top, bottom), slice(left, right))
        return cls(name, keyframe, camera, pose, window, seen.points[kept], pixels[kept])

    def write_image(self, file: BinaryIO) -> None:
        camera, picture = self.keyframe.picture() or (None, None)
        assert camera and picture is not None
        bgr = picture[self.window][:, :: -1 if camera.fy < 0 else 1, ::-1]
        file.write(cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].data)


def _clear_window(unseen: Bytes2) -> tuple[int, int, int, int]:
    """Left, top, right and bottom, within what a narrower colour camera has seen."""
    left, top, (bottom, right) = 0, 0, unseen.shape
    while min((rest := unseen[top:bottom, left:right]).shape) > 2:
        shares = [side.mean() for side in (rest[:, 0], rest[0], rest[:, -1], rest[-1])]
        if not any(shares):
            break
        worst = int(np.argmax(shares))
        left, top = left + (worst == 0), top + (worst == 1)
        right, bottom = right - (worst == 2), bottom - (worst == 3)
    return left, top, right, bottom


def check_no_model(folder: Path) -> None:
    """What stands there may be the user's own pictures."""
    for name in _NAMES:
        if os.path.lexists(folder / name):
            raise OutputError(f"{folder} holds `{name}` already: remove it, or name a new folder.")


def write_colmap(folder: Path, keyframes: Posed, surface: Surface, cloud: Cloud) -> list[str]:
    """The cloud's points start the model; the surface tells which pictures show them."""
    survey = Survey(sights(keyframes, surface, "Comparing pictures"), cloud.positions)
    chosen = _sharp(survey)
    if not chosen:
        raise InputError("No keyframe shows the surface: widen the crop, if there is one.")
    shots = [_Shot.of(index, *keyframes[index], survey.sightings[index]) for index in chosen]
    shown = np.unique(np.concatenate([shot.points for shot in shots]))
    shots = [replace(shot, points=np.searchsorted(shown, shot.points)) for shot in shots]
    cloud, cameras = taken(cloud, shown), list(dict.fromkeys(shot.camera for shot in shots))
    _log.info(
        "The model has %d of %d pictures, and %s points.",
        len(shots),
        len(keyframes),
        f"{len(cloud):,}",
    )
    model = {
        "cameras.bin": partial(_write_cameras, cameras),
        "images.bin": partial(_write_poses, shots, cameras),
        "points3D.bin": partial(_write_points, shots, cloud),
    }
    rest: Writers = {
        _POINTS: lambda file: write_ply(file, cloud),
        _TRANSFORMS: partial(_write_transforms, shots),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".part", ".", folder) as draft:
            replace_together(Path(draft, _IMAGES), {shot.name: shot.write_image for shot in shots})
            replace_together(Path(draft, _MODEL, "0"), model)
            replace_together(Path(draft), rest)
            for name in _NAMES:
                Path(draft, name).rename(folder / name)
    except OSError as error:
        raise unwritable(folder, error) from error
    return list(_NAMES)


def _sharp(survey: Survey) -> list[int]:
    """A blurred picture stays only for surface that no two sharper ones show."""
    chosen, counts = [], np.zeros(len(survey.is_seen), int)
    for index in np.argsort(-survey.sharpness).tolist():
        points = survey.sightings[index].points
        if len(points) >= _MIN_POINTS and (
            survey.sharpness[index] > _BLURRED
            or (counts[points] >= 2).mean() < _MIN_SHOWN_ELSEWHERE
        ):
            chosen.append(index)
            counts[points] += 1
    return sorted(chosen)


def _write_cameras(cameras: Sequence[Camera], file: BinaryIO) -> None:
    file.write(struct.pack("<Q", len(cameras)))
    for number, each in enumerate(cameras, 1):
        values = each.width, each.height, each.fx, each.fy, each.cx, each.cy
        file.write(struct.pack("<Ii2Q4d", number, _PINHOLE, *values))


def _write_poses(shots: Sequence[_Shot], cameras: Sequence[Camera], file: BinaryIO) -> None:
    file.write(struct.pack("<Q", len(shots)))
    for number, shot in enumerate(shots, 1):
        camera_from_map = inverse(shot.map_from_camera)
        x, y, z, w = Rotation.from_matrix(camera_from_map[:3, :3]).as_quat()
        pose, camera = (w, x, y, z, *camera_from_map[:3, 3]), cameras.index(shot.camera) + 1
        file.write(struct.pack("<I7dI", number, *pose, camera) + f"{shot.name}\0".encode())
        observations = np.empty(len(shot.points), _OBSERVATION)
        observations["pixel"], observations["point"] = shot.pixels, shot.points + 1
        file.write(struct.pack("<Q", len(observations)) + observations.tobytes())


def _write_points(shots: Sequence[_Shot], cloud: Cloud, file: BinaryIO) -> None:
    """A point's track lists its images, and its place among the observations of each."""
    counts = [len(shot.points) for shot in shots]
    images = np.repeat(np.arange(len(shots)) + 1, counts)
    steps = np.column_stack([images, np.concatenate([np.arange(each) for each in counts])])
    points = np.concatenate([shot.points for shot in shots])
    steps = steps[np.argsort(points, kind="stable")].astype("<u4")
    tracks = np.split(steps, np.cumsum(np.bincount(points))[:-1])
    file.write(struct.pack("<Q", len(cloud)))
    rows = zip(cloud.positions.tolist(), cloud.colours.tolist(), tracks, strict=True)
    for number, (position, colour, track) in enumerate(rows, 1):
        file.write(struct.pack("<Q3d3BdQ", number, *position, *colour, 0, len(track)))
        file.write(track.tobytes())


def _write_transforms(shots: Sequence[_Shot], file: BinaryIO) -> None:
    """Nerfstudio's cameras have y up and look along -z."""
    frames = [
        {
            "file_path": f"{_IMAGES}/{shot.name}",
            "transform_matrix": (shot.map_from_camera * (1, -1, -1, 1)).tolist(),
            "w": shot.camera.width,
            "h": shot.camera.height,
            "fl_x": shot.camera.fx,
            "fl_y": shot.camera.fy,
            "cx": shot.camera.cx,
            "cy": shot.camera.cy,
        }
        for shot in shots
    ]
    description = {"camera_model": "OPENCV", "ply_file_path": _POINTS, "frames": frames}
    file.write(json.dumps(description, indent=1).encode())
