"""Volumes and meshes.

Open3D's dense SLAM takes turns with `tsdf` on the first 60 frames of each recording, both with 1 cm
voxels. It tracks and fuses every frame at 640x480, as the preset `fine` does. Mesh error is the
mean distance of the vertices from the simulated scene's exact surface, after a rigid fit. The
corridor's depth sensor is miscalibrated, so that there is drift to mend.
"""

from collections.abc import Iterator

from benchmarks.harness import (
    Row,
    ate_cm,
    frame_ms,
    in_turns,
    mesh_error_mm,
    recording,
    show,
    side_by_side,
)
from benchmarks.open3d_peer import VOXEL_M, run_open3d
from elasticfusion_ros import Config, Slam
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.simulation import simulate

_TSDF, _SUBMAPS = (Config(mapping={"model": model}) for model in ("tsdf", "submaps"))
_FINE = Config(
    input=PRESETS["fine"]["input"], mapping={**PRESETS["fine"]["mapping"], "model": "tsdf"}
)
_PEER_FRAMES = 60


def figures() -> Iterator[Row]:
    """With default settings."""
    yield from map(_beside_open3d, ("fr1/rpy", "kt2"))
    yield from _room()
    yield from _corridor()


def _beside_open3d(name: str) -> Row:
    assert _TSDF.volume.voxel_m == VOXEL_M
    slams = [Slam(_TSDF), Slam(_FINE)]
    _, peer_ms = run_open3d(in_turns(recording(name, max_frames=_PEER_FRAMES), slams))
    ours_ms, fine_ms = map(frame_ms, slams)
    measured = (
        f"**{peer_ms / ours_ms:.1f}x**: {ours_ms:.1f} ms against {peer_ms:.0f} ms; "
        f"{peer_ms / fine_ms:.1f}x with `fine`"
    )
    return Row(f"`tsdf` beside Open3D, {name}", measured, "≥ 3x")


def _room() -> Iterator[Row]:
    room = simulate("room")
    volume, surfels = side_by_side(room, _TSDF, Config())
    yield Row("Noisy room: mesh error, `tsdf`", f"{mesh_error_mm(volume, room):.1f} mm", "≤ 7 mm")
    yield Row("The same, `surfels`", f"{mesh_error_mm(surfels, room):.1f} mm")


def _corridor() -> Iterator[Row]:
    corridor = simulate("corridor")
    rigid, jointed = side_by_side(corridor, _TSDF, _SUBMAPS)
    rigid_cm, jointed_cm = (ate_cm(slam, corridor.ground_truth) for slam in (rigid, jointed))
    measured = f"{jointed_cm:.2f} cm; `tsdf`, which closes no loop, {rigid_cm:.1f} cm"
    yield Row("Corridor loop: ATE, `submaps`", measured, "≤ 5 cm")
    yield Row("Its mesh error", f"{mesh_error_mm(jointed, corridor) / 10:.2f} cm", "≤ 3 cm")
    ratio = frame_ms(jointed) / frame_ms(rigid)
    yield Row("Its mean frame time, against `tsdf`", f"{ratio:.2f}x", "≤ 1.6x")


if __name__ == "__main__":
    show(figures)
