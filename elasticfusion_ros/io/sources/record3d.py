"""Scans of the Record3D app: a .r3d file, the same unzipped, or its export of EXR and JPEG."""

import json
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import MAX_SIDE_PX, check_size, decode_colour
from elasticfusion_ros.io.sources import phones, stamps
from elasticfusion_ros.io.sources.calibration import Intrinsics, Size
from elasticfusion_ros.io.sources.files import child, entries
from elasticfusion_ros.io.sources.images import Images, read_bytes, read_images
from elasticfusion_ros.io.sources.numbering import by_number
from elasticfusion_ros.io.sources.poses import to_poses
from elasticfusion_ros.io.sources.source import Shot, Source
from elasticfusion_ros.io.sources.streams import find_streams
from elasticfusion_ros.io.sources.text import read_text

DESCRIPTION = "a Record3D scan"

_METADATA = ("metadata", "metadata.json")
_DEPTH_FILE = re.compile(r"(?:[^/]+/)?rgbd/(\d{1,9})\.depth")
_OPENGL_FROM_OPTICAL = np.diag([1.0, -1, -1, 1])
_MAX_MEMBER_BYTES = MAX_SIDE_PX**2
_Frames = dict[float, Callable[[], Images]]


def is_scan_file(path: Path) -> bool:
    """Whether the name is that of the app's archive."""
    return path.suffix.lower() == ".r3d" and path.is_file()


def is_own(path: Path) -> bool:
    """Whether the path is a scan, or the file in it that has its poses."""
    return is_scan_file(path) or suits(path.parent if path.name in _METADATA else path)


def suits(folder: Path) -> bool:
    """Whether the folder has the app's metadata."""
    if (path := child(folder, *_METADATA)) is None or not path.is_file():
        return False
    if child(folder, "rgbd"):
        return True
    data = read_bytes(path)
    return all(re.search(rb'"%s"\s*:' % key, data) for key in (b"K", b"w", b"poses"))


def read(path: Path) -> Source:
    """Read a path for which `is_own` is true."""
    path = path.parent if path.name in _METADATA and path.is_file() else path
    if path.is_dir():
        text = read_text(child(path, *_METADATA) or path)
        inner = child(path, "rgbd")
        names = [f"rgbd/{file.name}" for file in entries(inner)] if inner else []
        files = _Files(path, names, lambda name: read_bytes(path / name))
    else:
        files = _Files.of_archive(path)
        found = (name for name in files.names if name.rpartition("/")[2] in _METADATA)
        text = files.read(min(found, key=len, default="metadata")).decode(errors="replace")
    scan = _Metadata(text, path)
    frames = files.frames(scan) or _exported_frames(path)
    shots = [
        Shot(scan.time_s(int(number)), None, decode, number=number)
        for number, decode in sorted(frames.items())
    ]
    poses = scan.poses()
    return Source(
        layout="Record3D",
        shots=shots,
        depth_scale=1000.0,
        states_depth_scale=True,
        read_intrinsics=lambda: scan.intrinsics,
        read_ground_truth=lambda: poses,
        read_robot=partial(phones.readings, poses, None),
    )


def _exported_frames(path: Path) -> _Frames:
    if not path.is_dir() or (streams := find_streams(path)) is None:
        raise InputError(f"{path} holds no depth: export the scan as .r3d, or as EXR + JPG.")
    depths, colours = by_number(streams.depth), by_number(streams.colour)
    stamps.warn_of_bare_depth(np.array([number in colours for number in depths]))
    return {n: partial(read_images, file, colours.get(n)) for n, file in depths.items()}


class _Metadata:
    def __init__(self, text: str, path: Path) -> None:
        try:
            fields = json.loads(text)
            self.size: Size = int(fields["w"]), int(fields["h"])
            self.depth_size = (int(fields["dw"]), int(fields["dh"])) if "dw" in fields else None
            self._step_s = 1 / float(fields.get("fps") or 30)
            self._times_s = _array(fields.get("frameTimestamps") or [], 1).ravel()
            self._poses = _array(fields.get("poses") or [], 7)
            lenses = _array(fields.get("perFrameIntrinsicCoeffs") or [], 4)
            by_columns = _array(fields["K"], 9)[0]
            lens = np.median(lenses, axis=0) if len(lenses) else by_columns[[0, 4, 6, 7]]
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            raise InputError(
                f"The metadata of {path} is damaged: export the scan again."
            ) from error
        self.intrinsics = Intrinsics(tuple(lens.tolist()), "metadata", self.size, is_scalable=True)

    def time_s(self, number: int) -> float:
        """Old scans state only their rate."""
        last = min(number, len(self._times_s) - 1)
        if last < 0:
            return number * self._step_s
        return float(self._times_s[last]) + (number - last) * self._step_s

    def poses(self) -> Trajectory | None:
        """The front camera is not tracked: its poses are all alike, or absent."""
        rows = self._poses[:, [4, 5, 6, 0, 1, 2, 3]]
        known = np.flatnonzero(np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < 0.05)
        if len(known) < 2 or not np.ptp(rows[known], axis=0).any():
            return None
        times_s = np.array([self.time_s(number) for number in known.tolist()])
        return Trajectory(times_s, to_poses(rows[known]) @ _OPENGL_FROM_OPTICAL)


def _array(values: Any, width: int) -> Array:
    return np.asarray_chkfinite(values, np.float64).reshape(-1, width)


class _Files:
    """N.depth and N.conf are arrays without a header, packed with LZFSE."""

    def __init__(self, path: Path, names: list[str], read: Callable[[str], bytes]) -> None:
        self._path, self.names, self.read = path, set(names), read

    @staticmethod
    def of_archive(path: Path) -> "_Files":
        def read(name: str) -> bytes:
            try:
                with archive.open(name) as member:
                    return member.read(_MAX_MEMBER_BYTES)
            except (zipfile.BadZipFile, zlib.error, KeyError, OSError, EOFError, RuntimeError):
                raise InputError(f"{name} in {path} is missing or damaged: restore it.") from None

        try:
            archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise InputError(f"{path} is cut off or is no .r3d file: export it again.") from error
        return _Files(path, archive.namelist(), read)

    def frames(self, scan: _Metadata) -> _Frames:
        matches = [match for match in map(_DEPTH_FILE.fullmatch, self.names) if match]
        stems = {float(match[1]): match[0].removesuffix(".depth") for match in matches}
        stamps.warn_of_bare_depth(
            np.array([f"{stem}.jpg" in self.names for stem in stems.values()], bool)
        )
        return {number: partial(self._images, stem, scan) for number, stem in stems.items()}

    def _images(self, stem: str, scan: _Metadata) -> Images:
        depth = self._unpacked(f"{stem}.depth", "<f4", scan)
        if f"{stem}.conf" in self.names:
            depth = phones.confident(depth, self._unpacked(f"{stem}.conf", "u1", scan))
        name = f"{stem}.jpg"
        return depth, decode_colour(self.read(name), name) if name in self.names else None

    def _unpacked(self, name: str, sample: str, scan: _Metadata) -> NDArray[Any]:
        try:
            import lzfse
        except ImportError:  # a system's packages lack it
            raise InputError("Record3D's depth needs lzfse: `pip install lzfse`.") from None
        try:
            samples = np.frombuffer(lzfse.decompress(self.read(name)), sample)
            # Old scans do not state the depth's size, but it has the colour's shape.
            scale = (len(samples) / (scan.size[0] * scan.size[1])) ** 0.5
            width, height = scan.depth_size or (round(side * scale) for side in scan.size)
            check_size(width, height, name)
            return samples.reshape(height, width)
        except (lzfse.error, ValueError, ArithmeticError, TypeError) as error:
            raise InputError(f"{name} in {self._path} is damaged: restore it.") from error
