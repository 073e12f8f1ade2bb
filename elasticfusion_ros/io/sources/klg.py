"""ElasticFusion's .klg logs: a frame count, then each frame's stamp, depth and colour."""

import logging
import math
import struct
import zlib
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import MAX_SIDE_PX, check_size, decode_file
from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.calibration import KLG, Intrinsics, Size
from elasticfusion_ros.io.sources.calibration_files import find_intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.poses import BODY_FROM_OPTICAL, read_trajectory
from elasticfusion_ros.io.sources.source import Choices, Shot, Source
from elasticfusion_ros.io.sources.text import read_text

LAYOUT = "ElasticFusion log"

_log = logging.getLogger(__name__)
_COUNT, _FRAME_HEADER = struct.Struct("<i"), struct.Struct("<qii")
_MAX_PIXELS = MAX_SIDE_PX**2
_DAY_US = 86_400e6
_JPEG = b"\xff\xd8\xff"


class _Record(NamedTuple):
    stamp: int
    offset: int
    depth_bytes: int
    colour_bytes: int


def read_log(path: Path, choices: Choices) -> Source:
    """Every whole frame, whatever the count says."""
    records = _scan(path)
    log = _Log(path, records, choices.intrinsics)
    times, unit_s = _times(np.array([record.stamp for record in records], np.float64))
    truth = child(path.parent, f"{path.stem}.gt.freiburg", f"{path.name}.gt.freiburg")
    return Source(
        layout=LAYOUT,
        shots=[
            Shot(stamp, None, partial(log.images, record))
            for stamp, record in zip(times.tolist(), records, strict=True)
        ],
        depth_scale=1000.0,
        stamp_unit_s=unit_s,
        read_intrinsics=lambda: log.intrinsics,
        read_ground_truth=lambda: read_trajectory(truth) if truth else None,
    )


def read_poses(path: Path) -> Trajectory:
    """Poses for a log: TUM's, or ElasticFusion's own, which have the log's integer stamps."""
    poses = read_trajectory(path)
    counts_frames = stamps.guess_unit_s(poses.stamps) == stamps.FRAME_S
    if np.any(poses.stamps % 1) or (counts_frames and "," not in read_text(path)):
        return poses
    _log.info("%s is read as ElasticFusion's pose file: x forward, y left, z up.", path.name)
    # The file's world is kept: its z is up, as the map's should be.
    return Trajectory(poses.stamps, poses.poses @ BODY_FROM_OPTICAL)


def _scan(path: Path) -> list[_Record]:
    records: list[_Record] = []
    with path.open("rb") as file:
        end, at = path.stat().st_size, _COUNT.size
        (stated,) = _COUNT.unpack(file.read(_COUNT.size).ljust(_COUNT.size, b"\0"))
        while at + _FRAME_HEADER.size <= end:
            file.seek(at)
            stamp, depth_bytes, colour_bytes = _FRAME_HEADER.unpack(file.read(_FRAME_HEADER.size))
            start = at + _FRAME_HEADER.size
            is_sane = 0 < depth_bytes <= 2 * _MAX_PIXELS and 0 <= colour_bytes <= 3 * _MAX_PIXELS
            if not is_sane or start + depth_bytes + colour_bytes > end:
                break
            records.append(_Record(stamp, start, depth_bytes, colour_bytes))
            at = start + depth_bytes + colour_bytes
    if not records:
        raise InputError(
            f"{path} holds no whole frame of up to {MAX_SIDE_PX} pixels a side: it is cut "
            "off, or is no .klg log. Restore the file."
        )
    if stated != len(records) or at != end:
        _log.warning(
            "%s is cut off or was not closed: it counts %d frames, and its %d whole ones are used.",
            *(path.name, stated, len(records)),
        )
    return records


def _times(raw: Array) -> tuple[Array, float]:
    """Stamps in seconds, or frame numbers as they are, with their unit."""
    if len(raw) > 1 and stamps.typical_step(raw) <= 0:
        return np.arange(len(raw), dtype=np.float64) * stamps.FRAME_S, 1.0
    unit_s = stamps.guess_unit_s(raw) if len(raw) > 1 else 1e-6
    if unit_s == stamps.FRAME_S:
        return raw, unit_s
    # Logger2 counts microseconds from midnight. Converters also write milli- and nanoseconds.
    raw = raw + _DAY_US * np.cumsum(np.diff(raw, prepend=raw[0]) < -_DAY_US / 2)
    return raw / round(1 / unit_s), 1.0


class _Log:
    """Decodes frames. The file does not state their size."""

    def __init__(self, path: Path, records: list[_Record], given: Intrinsics | None) -> None:
        self._path, self._records, self._given = path, records, given

    @cached_property
    def intrinsics(self) -> Intrinsics:
        return self._given or find_intrinsics(self._path.parent, known=KLG) or KLG

    def images(self, record: _Record) -> Images:
        depth, colour = self._read(record)
        name = f"The frame at byte {record.offset} of {self._path}"
        width, height = self._size
        if len(depth) != 2 * width * height:
            depth = _inflate(depth, 2 * width * height)
        if len(depth) != 2 * width * height:
            raise InputError(f"{name} has damaged depth: restore the file.")
        readings = np.frombuffer(depth, "<u2").reshape(height, width)
        if len(colour) == 3 * width * height:
            return readings, np.frombuffer(colour, np.uint8).reshape(height, width, 3)
        return readings, _decode_jpeg(colour, name) if colour else None

    @cached_property
    def _size(self) -> Size:
        """The image size: a JPEG's with as many pixels, else one centred on the intrinsics."""
        # The middle frame is tried too, in case the first is damaged.
        tried = [self._records[index] for index in (0, len(self._records) // 2, -1)]
        counts = [len(_inflate(d, 2 * _MAX_PIXELS) or d) // 2 for d, _ in map(self._read, tried)]
        if not (pixels := max(counts, key=counts.count)):
            raise InputError(f"The depth images in {self._path} are empty: restore the file.")
        colour = self._read(tried[counts.index(pixels)])[1]
        if colour.startswith(_JPEG) and len(colour) != 3 * pixels:
            try:
                height, width, _ = _decode_jpeg(colour, self._path).shape
                if width * height == pixels:
                    return width, height
            except InputError:
                pass  # that frame will be skipped with this message
        _, _, cx, cy = self.intrinsics.values
        widths = [width for width in range(1, MAX_SIDE_PX + 1) if pixels % width == 0]
        shape = (abs(cx) + 0.5) / (abs(cy) + 0.5)
        width = min(widths, key=lambda width: abs(math.log(width**2 / pixels / shape)))
        stated = self.intrinsics.size
        size = stated if stated and math.prod(stated) == pixels else (width, pixels // width)
        check_size(*size, self._path)
        return _smoothest(self._depth_of(tried[counts.index(pixels)], pixels), widths, size)

    def _depth_of(self, record: _Record, pixels: int) -> NDArray[np.uint16]:
        data = self._read(record)[0]
        return np.frombuffer(_inflate(data, 2 * pixels) or data, "<u2", pixels)

    def _read(self, record: _Record) -> tuple[bytes, bytes]:
        try:
            with self._path.open("rb") as file:
                file.seek(record.offset)
                return file.read(record.depth_bytes), file.read(record.colour_bytes)
        except OSError as error:
            raise InputError(f"Cannot read {self._path} ({error.strerror}): restore it.") from error


def _smoothest(depth: NDArray[np.uint16], widths: list[int], likely: Size) -> Size:
    """The likely size, unless the rows of the image fit together far better at another width."""

    def roughness(width: int) -> float:
        return float(np.abs(depth[width:].astype(np.int32) - depth[:-width]).mean())

    rivals = [width for width in widths if 0.7 < width / likely[0] < 1.4 and width < len(depth)]
    if likely[0] not in rivals:
        return likely
    best = min(rivals, key=roughness)
    return (best, len(depth) // best) if roughness(best) < 0.5 * roughness(likely[0]) else likely


def _inflate(data: bytes, max_bytes: int) -> bytes:
    """Empty unless `data` is one whole zlib stream."""
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(data, max_bytes + 1)
    except zlib.error:
        return b""
    return inflated if inflater.eof else b""


def _decode_jpeg(data: bytes, name: object) -> NDArray[np.uint8]:
    """A log's JPEGs have red and blue exchanged, so OpenCV's BGR is the scene's RGB."""
    return decode_file(data, cv2.IMREAD_COLOR, name)
