"""Volumes and meshes.

Mesh error is the mean distance of the vertices from the simulated scene's exact surface, after a
rigid fit. The corridor's depth sensor is miscalibrated, so that there is drift to mend.
"""

from collections.abc import Iterator

from benchmarks.harness import Row, ate_cm, frame_ms, mesh_error_mm, show, side_by_side
from elasticfusion_ros import Config
from elasticfusion_ros.simulation import simulate

_TSDF, _SUBMAPS = (Config(mapping={"model": model}) for model in ("tsdf", "submaps"))


def figures() -> Iterator[Row]:
    """With default settings."""
    yield from _room()
    yield from _corridor()


def _room() -> Iterator[Row]:
    room = simulate("room")
    volume, surfels = side_by_side(room, _TSDF, Config())
    yield Row("Noisy room: mesh error, `tsdf`", f"{mesh_error_mm(volume, room):.1f} mm", "≤ 7 mm")
    yield Row("The same, `surfels`", f"{mesh_error_mm(surfels, room):.1f} mm")


def _corridor() -> Iterator[Row]:
    corridor = simulate("corridor")
    rigid, submaps = side_by_side(corridor, _TSDF, _SUBMAPS)
    rigid_cm, submaps_cm = (ate_cm(slam, corridor.ground_truth) for slam in (rigid, submaps))
    measured = f"{submaps_cm:.2f} cm; `tsdf`, which closes no loop, {rigid_cm:.1f} cm"
    yield Row("Corridor loop: ATE, `submaps`", measured, "≤ 5 cm")
    yield Row("Its mesh error", f"{mesh_error_mm(submaps, corridor) / 10:.2f} cm", "≤ 3 cm")
    ratio = frame_ms(submaps) / frame_ms(rigid)
    yield Row("Its mean frame time, against `tsdf`", f"{ratio:.2f}x", "≤ 1.6x")


if __name__ == "__main__":
    show(figures)
