"""Where the time goes.

Each stage's mean time per frame of fr1/rpy, on one thread, beside its floor: the time to move its
data once at the speed of a large copy, measured in the same run. The data are the images that a
stage reads and writes, the points and the image of every level, and the chunks of surfels in
view. Fusion and prediction run on about one frame in five. Much of the data stays in the cache,
so the gap is arithmetic, gathers and Python, and not memory.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.harness import Row, frame_ms, mapped, recording, show
from elasticfusion_ros import Config
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.surfels import surfel_map
from elasticfusion_ros.maps.surfels.chunks import SURFELS
from elasticfusion_ros.maps.surfels.splatter import CpuSplatter
from elasticfusion_ros.tracking import intake
from elasticfusion_ros.tracking.alignment import aligner
from elasticfusion_ros.tracking.alignment.lineariser import CpuLineariser


def _of_view(view: View) -> int:
    return sum(
        each.nbytes for each in (view.vertices, view.normals, view.colour) if each is not None
    )


def _of_photo(photo: Any, frame: Any, *_: Any) -> int:
    return int(frame.depth.nbytes + photo.depth_m.nbytes)


def _of_mending(view: View, photo: Any, *_: Any) -> int:
    colour = 0 if photo.colour is None else photo.colour.nbytes
    return int(photo.depth_m.nbytes + colour) + _of_view(view)


def _of_sources(levels: Any, *_: Any) -> int:
    return sum(_of_view(level.view) + level.blocks.nbytes for level in levels)


def _of_targets(levels: Any, *_: Any) -> int:
    return sum(_of_view(level.view) + level.image.nbytes for level in levels)


def _of_iteration(_: Any, __: Any, source: Any, target: Any, *___: Any) -> int:
    return int(source.blocks.nbytes + target.image.nbytes)


def _of_descent(_: Any, blocks: Any, __: Any, image: Any, *___: Any) -> int:
    return int(blocks.nbytes + image.nbytes)


def _of_fusion(_: Any, __: Any, slots: Any, view: View, *___: Any) -> int:
    return 2 * len(slots) * SURFELS.itemsize + _of_view(view)


def _of_prediction(_: Any, __: Any, drawing: Any) -> int:
    return len(drawing.slots) * SURFELS.itemsize + 2 * _of_view(drawing.background)


# Each function takes the call's result and then its arguments, and gives the bytes moved.
_STAGES: list[tuple[str, Any, str, Callable[..., int]]] = [
    ("Preparation", intake, "photo_of", _of_photo),
    ("Preparation", intake, "mended", _of_mending),
    ("Pyramids", CpuLineariser, "source_pyramid", _of_sources),
    ("Pyramids", CpuLineariser, "target_pyramid", _of_targets),
    ("Normal equations", CpuLineariser, "linearise", _of_iteration),
    ("Normal equations", aligner, "descend", _of_descent),
    ("Fusion", surfel_map, "fuse", _of_fusion),
    ("Fusion", surfel_map, "update", _of_fusion),
    ("Prediction", CpuSplatter, "splat", _of_prediction),
]


def figures() -> Iterator[Row]:
    """The calls are wrapped, which adds a few microseconds to each."""
    seconds: dict[str, float] = dict.fromkeys((stage for stage, *_ in _STAGES), 0.0)
    moved: Counter[str] = Counter()

    def metered(stage: str, function: Callable[..., Any], size: Callable[..., int]) -> Any:
        def call(*arguments: Any) -> Any:
            started_s = time.perf_counter()
            result = function(*arguments)
            seconds[stage] += time.perf_counter() - started_s
            moved[stage] += size(result, *arguments)
            return result

        return call

    frames = recording("fr1/rpy")
    with ExitStack() as stack:
        for stage, owner, name, size in _STAGES:
            wrapped = metered(stage, getattr(owner, name), size)
            static = isinstance(vars(owner)[name], staticmethod)
            stack.enter_context(
                patch.object(owner, name, staticmethod(wrapped) if static else wrapped)
            )
        slam = mapped(frames, Config(compute={"threads": 1}))

    bytes_per_ms = _bandwidth_bytes_per_ms()
    yield Row("Memory bandwidth of one thread", f"{bytes_per_ms / 1e6:.0f} GB/s")
    for stage, total_s in seconds.items():
        size_bytes = moved[stage] / len(frames)
        floor = f"{size_bytes / bytes_per_ms:.2f} ms for {size_bytes / 1e6:.1f} MB"
        yield Row(stage, f"{1e3 * total_s / len(frames):.2f} ms", floor)
    rest_ms = frame_ms(slam) - 1e3 * sum(seconds.values()) / len(frames)
    yield Row("The rest: movers, merging, place recognition and Python", f"{rest_ms:.2f} ms")
    yield Row("A frame", f"{frame_ms(slam):.2f} ms")


def _bandwidth_bytes_per_ms() -> float:
    source, target = np.ones((2, 256 << 20), np.uint8)
    times_s = []
    for _ in range(5):
        started_s = time.perf_counter()
        np.copyto(target, source)
        times_s.append(time.perf_counter() - started_s)
    return float(2 * source.nbytes / (1e3 * min(times_s)))


if __name__ == "__main__":
    show(figures)
