"""The state that a stage saves and restores, as named plain arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.errors import InputError

State = dict[str, NDArray[Any]]


def nested(**parts: Mapping[str, NDArray[Any]]) -> State:
    """Several states as one, each under its name."""
    return {f"{name}/{key}": array for name, state in parts.items() for key, array in state.items()}


def part(state: State, name: str) -> State:
    """The inverse of `nested`."""
    prefix = f"{name}/"
    return {key[len(prefix) :]: array for key, array in state.items() if key.startswith(prefix)}


def checked(state: State, name: str, dtype: DTypeLike, *shape: int | None) -> NDArray[Any]:
    """One array, which must be finite and of this type and shape; None is any length."""
    array = state.get(name)
    if array is None:
        raise InputError(f"the array '{name}' is missing")
    fits = array.dtype == dtype and array.ndim == len(shape)
    require(fits and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True)), name)
    require(array.dtype.kind != "f" or np.isfinite(array).all(), name)
    return array


def checked_records(state: State, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    """A list of records, all of whose numbers must be finite."""
    records = checked(state, name, dtype, None)
    require(all(np.isfinite(records[field]).all() for field in dtype.names or ()), name)
    return records


def checked_poses(state: State, name: str, count: int) -> NDArray[np.float64]:
    """So many 4x4 matrices, which can be inverted."""
    poses = checked(state, name, np.float64, count, 4, 4)
    require(np.allclose(np.linalg.det(poses), 1, atol=1e-2), name)
    return poses


def camera_rows(cameras: Iterable[Camera]) -> NDArray[np.float64]:
    """(n, 6): width, height, fx, fy, cx and cy."""
    rows = [(c.width, c.height, c.fx, c.fy, c.cx, c.cy) for c in cameras]
    return np.array(rows, np.float64).reshape(-1, 6)


def checked_cameras(state: State, count: int) -> list[Camera]:
    """The inverse of `camera_rows`, from the array `cameras`."""
    rows = checked(state, "cameras", np.float64, count, 6)
    require(((rows[:, :2] >= 1) & (rows[:, :2] < 2**15)).all(), "cameras")
    return [
        Camera(width=int(width), height=int(height), fx=fx, fy=fy, cx=cx, cy=cy)
        for width, height, fx, fy, cx, cy in rows.tolist()
    ]


def page_array(pages: Iterable[Page]) -> NDArray[np.object_]:
    """Pages as one array of a state. They never change, so it shares them and copies nothing."""
    return np.fromiter(pages, object)


def checked_pages(state: State, name: str, count: int | None = None) -> list[Page]:
    """The inverse of `page_array`. Those of a saved map lie in its file until a pager has them."""
    return list(checked(state, name, object, count))


def state_bytes(state: State) -> int:
    """About its size in a file."""
    return sum(sum(map(len, a)) if a.dtype == object else a.nbytes for a in state.values())


def require(sound: bool | np.bool_, name: str) -> None:
    """Refuse a saved state that fails a condition, since kernels check no bounds."""
    if not sound:
        raise InputError(f"the array '{name}' is malformed")
