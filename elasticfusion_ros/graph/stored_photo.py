"""A keyframe's photo in compressed form, and that form in a saved map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core import packing
from elasticfusion_ros.core.calibration import UNCALIBRATED, Calibration, is_plausible
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.photo import Circumstances, Photo
from elasticfusion_ros.core.state import (
    State,
    camera_rows,
    checked,
    checked_pages,
    checked_records,
    page_array,
    require,
)

_JPEG_QUALITY, _NAME_BYTES = 92, 128
_MAX_SIDE_PX, _MAX_SPEED, _MAX_LAG_S = 8192, 1e4, 1.0
_RECORD = np.dtype(
    [
        ("keyframe", "i4"),
        ("camera", "f8", 6),
        ("factor", "i4"),
        ("velocity", "f8", 6),
        ("colour_lag_s", "f8"),
        ("calibration", "f8", len(UNCALIBRATED.vector())),
        ("is_raw", "?"),
        ("camera_name", "u1", _NAME_BYTES),  # UTF-8, padded with zeros
        ("lead_from_camera", "f8", (4, 4)),  # 0 for the lead
        ("depth_step_m", "f8"),
        ("file_bytes", "i8", 2),
    ]
)


@dataclass(frozen=True, eq=False)
class StoredPhoto:
    """Packed depth, and colour as a JPEG file, which is empty if there is none."""

    depth: Page
    jpeg: Page
    depth_step_m: float  # 0; in earlier maps, depth is a PNG file of such steps
    taken: Circumstances

    @classmethod
    def of(cls, photo: Photo) -> "StoredPhoto":
        """It shares no memory with the photo."""
        jpeg = Page()
        if photo.colour is not None:
            bgr = cv2.cvtColor(photo.colour, cv2.COLOR_RGB2BGR)
            jpeg = Page(cv2.imencode(".jpg", bgr, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1])
        return cls(packing.pack_depth(photo.depth_m), jpeg, 0.0, photo.taken)

    @property
    def nbytes(self) -> int:
        """Its size in a saved map."""
        return len(self.depth) + len(self.jpeg) + _RECORD.itemsize

    def opened(self) -> Photo:
        """`InputError` if a saved map's files are not what its records say."""
        camera = self.taken.depth_camera
        if self.depth_step_m:
            depth_m = _decoded(self.depth, camera, np.uint16) * np.float32(self.depth_step_m)
        else:
            depth_m = packing.unpack_depth(self.depth, camera).astype(np.float32)
        colour: Any = None
        if len(self.jpeg):
            bgr = _decoded(self.jpeg, self.taken.camera, np.uint8, 3)
            colour = cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB)
        return Photo(depth_m, colour, self.taken)

    @cached_property
    def _record(self) -> bytes:
        """Without its keyframe's number. It is kept, since mapping waits for a capture."""
        taken, sizes = self.taken, (len(self.depth), len(self.jpeg))
        camera = camera_rows([taken.camera])[0], taken.factor, taken.velocity, taken.colour_lag_s
        known = taken.calibration.vector(), taken.is_raw
        mount = np.zeros((4, 4)) if taken.lead_from_camera is None else taken.lead_from_camera
        name = taken.camera_name.encode(errors="replace")[-_NAME_BYTES:]
        rig = list(name.ljust(_NAME_BYTES, b"\0")), mount
        return np.array((0, *camera, *known, *rig, self.depth_step_m, sizes), _RECORD).tobytes()


def _decoded(file: Page, camera: Camera, dtype: type, *channels: int) -> Any:
    try:
        image = cv2.imdecode(file.read(once=True), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    shape = camera.height, camera.width, *channels
    if image is None or image.shape != shape or image.dtype != dtype:
        raise packing.damaged()
    return image


def photos_state(photos: Sequence[StoredPhoto | None]) -> State:
    """One record and two pages for each keyframe that has a photo."""
    kept = {index: photo for index, photo in enumerate(photos) if photo}
    records = np.frombuffer(b"".join(each._record for each in kept.values()), _RECORD).copy()
    records["keyframe"] = list(kept)
    pages = page_array(page for each in kept.values() for page in (each.depth, each.jpeg))
    return {"photos": records, "photo_pages": pages}


def photos_from_state(state: State, keyframes: int) -> list[StoredPhoto | None]:
    """The inverse of `photos_state`. Maps of format 1 have none."""
    photos: list[StoredPhoto | None] = [None] * keyframes
    if "photos" not in state:
        return photos
    records = checked_records(state, "photos", _RECORD)
    sizes, sides_px = records["file_bytes"].ravel(), records["camera"][:, :2]
    is_sound = (records["keyframe"] >= 0) & (records["keyframe"] < keyframes)
    is_sound &= (records["factor"] > 0) & (records["factor"] <= sides_px.min(axis=1))
    is_sound &= (sides_px.max(axis=1) <= _MAX_SIDE_PX) & (abs(records["colour_lag_s"]) < _MAX_LAG_S)
    is_sound &= (records["depth_step_m"] >= 0) & (records["depth_step_m"] < 1)
    is_sound &= np.abs(records["velocity"]).max(axis=1) < _MAX_SPEED
    require(
        is_sound.all() and (sizes >= 0).all() and is_plausible(records["calibration"]), "photos"
    )
    if "photo_pages" in state:
        files = checked_pages(state, "photo_pages", len(sizes))
    else:  # earlier maps have them end to end
        joined = checked(state, "photo_files", np.uint8, sizes.sum())
        files = [Page(each) for each in np.split(joined, np.cumsum(sizes))]
    for each, depth, jpeg in zip(records, files[::2], files[1::2], strict=False):
        width, height, fx, fy, cx, cy = each["camera"].tolist()
        taken = Circumstances(
            Camera(width=int(width), height=int(height), fx=fx, fy=fy, cx=cx, cy=cy),
            int(each["factor"]),
            each["velocity"],
            float(each["colour_lag_s"]),
            Calibration.of(each["calibration"]),
            bool(each["is_raw"]),
            each["camera_name"].tobytes().rstrip(b"\0").decode(errors="replace"),
            each["lead_from_camera"] if each["lead_from_camera"].any() else None,
        )
        photos[each["keyframe"]] = StoredPhoto(depth, jpeg, float(each["depth_step_m"]), taken)
    return photos
