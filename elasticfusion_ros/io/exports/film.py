"""A series of colour images as a video, or as numbered files in a folder."""

import contextlib
import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import cv2

from elasticfusion_ros.core.compute.arrays import Bytes3
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.export import check_writable, replace_together
from elasticfusion_ros.io.exports.room import check_room
from elasticfusion_ros.wording import Option

_CODECS = {".mp4": "mp4v", ".avi": "MJPG"}
_NOT_WRITTEN = (".gif", ".jpeg", ".jpg", ".mkv", ".mov", ".png", ".webm")
_IMAGES = "[0-9]" * 6 + ".png"


def is_video(path: Path) -> bool:
    """Whether the name is that of a video, and not of a folder for images."""
    return path.suffix.lower() in _CODECS


def check_film(path: Path) -> None:
    """Raise OutputError now if `write_film` would refuse the path."""
    if path.suffix.lower() in _NOT_WRITTEN or (is_video(path) and path.is_dir()):
        raise OutputError(
            f"Cannot write {path}: name an .mp4 or .avi file, or a folder for images."
        )
    check_writable(path.parent if is_video(path) else path)
    if not is_video(path) and any(path.glob(_IMAGES)):
        raise OutputError(
            f"{path} holds numbered images already: choose another folder{Option.WITH_OUTPUT}."
        )


def write_film(path: Path, images: Iterable[Bytes3], rate_hz: float) -> None:
    """A video, if the name ends as one. A failure leaves an earlier video whole."""
    check_film(path)
    if is_video(path):
        _write_video(path, images, rate_hz)
        return
    for index, image in enumerate(images):
        replace_together(path, {f"{index:06}.png": partial(_write_png, image)})


def _write_png(image: Bytes3, file: BinaryIO) -> None:
    file.write(cv2.imencode(".png", cv2.cvtColor(image, cv2.COLOR_RGB2BGR))[1].tobytes())


def _write_video(path: Path, images: Iterable[Bytes3], rate_hz: float) -> None:
    draft = path.with_name(f".{os.getpid()}.part{path.suffix}")  # OpenCV goes by the ending
    codec = cv2.VideoWriter.fourcc(*_CODECS[path.suffix.lower()])
    writer, count = cv2.VideoWriter(), 0
    remedy = f"free some space, or name a folder for images{Option.WITH_OUTPUT}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for count, image in enumerate(images, start=1):
            if count == 1 and not writer.open(str(draft), codec, rate_hz, image.shape[1::-1]):
                raise OutputError(f"OpenCV cannot start the video {path}: {remedy}.")
            check_room(path.parent, image.nbytes)
            writer.write(cv2.cvtColor(image, cv2.COLOR_RGB2BGR))
        writer.release()
        # The writer reports no failure, such as a full disk.
        if cv2.VideoCapture(str(draft)).get(cv2.CAP_PROP_FRAME_COUNT) != count:
            raise OutputError(f"The video {path} came out incomplete: {remedy}.")
        draft.replace(path)
    except OSError as error:
        raise OutputError(f"Cannot write {path} ({error.strerror}): {remedy}.") from error
    finally:
        writer.release()
        with contextlib.suppress(OSError):
            draft.unlink()
