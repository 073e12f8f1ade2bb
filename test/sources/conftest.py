import cv2
import numpy as np
import pytest


@pytest.fixture
def write_pair():
    """Writes a flat depth image of `value`, and a colour image of RGB (200, 100, 50)."""

    def write(depth_path, colour_path, value, size=(32, 24)):
        for path in (depth_path, colour_path):
            path.parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(depth_path), np.full(size[::-1], value, np.uint16))
        cv2.imwrite(str(colour_path), np.full((*size[::-1], 3), (50, 100, 200), np.uint8))

    return write


@pytest.fixture
def tum_folder(tmp_path, write_pair):
    """Ten frames at 25 Hz from stamp 100, colour 5 ms late. Frame i has depth 5000 + i."""
    folder = tmp_path / "recording"
    for index in range(10):
        write_pair(folder / f"depth/{index}.png", folder / f"rgb/{index}.png", 5000 + index)
    for stream, first in (("depth", 100), ("rgb", 100.005)):
        lines = [f"{first + index / 25:.3f} {stream}/{index}.png\n" for index in range(10)]
        (folder / f"{stream}.txt").write_text("".join(lines))
    (folder / "calibration.txt").write_text("30 31 15.5 11.5\n")
    return folder
