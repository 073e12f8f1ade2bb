"""Draws the maps that the README and the docs show. It measures nothing."""

import cv2
import numpy as np

from benchmarks.harness import PICTURES, mapped, recording, side_by_side
from elasticfusion_ros import Config
from elasticfusion_ros.io.exports.picture import Picture, look_at, overview, render
from elasticfusion_ros.simulation import simulate


def main() -> None:
    """Write them to `docs/images`."""
    desk = mapped(recording("fr1/rpy"))
    size, last = (1100, 560), desk.trajectory().poses[-1]
    eye, ahead = last[:3, 3], last[:3, 2]
    view = look_at(eye - 0.5 * ahead + np.array([0, 0, 0.1]), eye + ahead + np.array([0, 0, 0.15]))
    picture = render(
        desk.cloud(), map_from_view=view, size=size, field_of_view_deg=95, background=(65, 74, 89)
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


def _save(name: str, picture: Picture) -> None:
    PICTURES.mkdir(exist_ok=True)
    cv2.imwrite(str(PICTURES / f"{name}.jpg"), picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])


if __name__ == "__main__":
    main()
