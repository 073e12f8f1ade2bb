"""Draws the maps that the README and the docs show. It measures nothing."""

import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness import LOUNGE, PICTURES, mapped, recording, side_by_side
from benchmarks.read_mesh import ReadMesh
from elasticfusion_ros import Camera, Config, export_map
from elasticfusion_ros.io.exports.picture import Picture, look_at, overview, render
from elasticfusion_ros.simulation import simulate

_BACKGROUND = 65, 74, 89


def main() -> None:
    """Write them to `docs/images`."""
    desk = mapped(recording("fr1/rpy"))
    size, last = (1100, 560), desk.trajectory().poses[-1]
    eye, ahead = last[:3, 3], last[:3, 2]
    view = look_at(eye - 0.5 * ahead + np.array([0, 0, 0.1]), eye + ahead + np.array([0, 0, 0.15]))
    picture = render(
        desk.cloud(), map_from_view=view, size=size, field_of_view_deg=95, background=_BACKGROUND
    )
    _save("desk", picture)

    closed, adrift = side_by_side(simulate("corridor"), Config(), Config(loops={"enabled": False}))
    size = 640, 640
    view = overview(
        adrift.cloud(), size=size, field_of_view_deg=10, elevation_deg=89, azimuth_deg=0
    )
    halves = [
        render(slam.cloud(), slam.trajectory(), map_from_view=view, size=size, field_of_view_deg=10)
        for slam in (adrift, closed)
    ]
    _save("corridor", np.hstack(halves))
    _save("textured", _textured_lounge())


def _textured_lounge() -> Picture:
    """Its GLB as Open3D reads it, from higher up than the camera ever was."""
    with tempfile.TemporaryDirectory() as folder:
        mapped(recording(LOUNGE)).save(folder)
        mesh = ReadMesh(*export_map(folder, Path(folder, "lounge.glb")))
    camera = Camera(width=2200, height=1120, fx=1550, fy=1550, cx=1100, cy=560)
    picture, is_hit = mesh.picture(camera, look_at((-0.2, 4.3, 2.4), (4, 4.5, 0.3)))
    picture[~is_hit] = _BACKGROUND
    return np.asarray(cv2.resize(picture, (1100, 560), interpolation=cv2.INTER_AREA), np.uint8)


def _save(name: str, picture: Picture) -> None:
    PICTURES.mkdir(exist_ok=True)
    cv2.imwrite(str(PICTURES / f"{name}.jpg"), picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])


if __name__ == "__main__":
    main()
