"""Whole runs on the shapes and the untidiness that users' recordings have."""

import json

import cv2
import numpy as np
import pytest

from elasticfusion_ros.io.sources import open_recording


def test_an_untidy_copy_gives_the_same_files(elasticfusion, recording, tmp_path):
    assert elasticfusion("run", recording, "-o", tmp_path / "clean", "--max-frames", 8).status == 0
    for path in list(recording.glob("*/*.png")):
        image = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
        if image.ndim == 3:
            image = cv2.cvtColor(image.repeat(2, 0).repeat(2, 1), cv2.COLOR_BGR2BGRA)
        else:
            image[image == 0] = 65535
        cv2.imwrite(str(path), image)
        path.rename(path.with_suffix(".PNG"))
    for path in recording.glob("*.txt"):
        text = path.read_text().replace(" ", "\t").replace("/", "\\").replace("\n", "\r\n\r\n")
        path.write_bytes(text.encode("utf-16"))
    ran = elasticfusion("run", recording, "-o", tmp_path / "untidy", "--max-frames", 8)
    assert (ran.status, "Warning" in ran.err, "ATE" in ran.out) == (0, False, True)
    for name in ("trajectory.txt", "map.ply"):
        assert (tmp_path / "untidy" / name).read_bytes() == (tmp_path / "clean" / name).read_bytes()


@pytest.mark.parametrize("size", [(637, 479), (848, 480), (1280, 720), (256, 192)])
def test_odd_sizes_with_and_without_colour(elasticfusion, simulated_folder, tmp_path, out, size):
    folder = tmp_path / "folders"
    for frame in open_recording(simulated_folder, max_frames=6):
        streams = {"depth": frame.depth} | ({"rgb": frame.colour} if size[0] % 2 == 0 else {})
        for stream, image in streams.items():
            (folder / stream).mkdir(parents=True, exist_ok=True)
            resized = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST_EXACT)
            cv2.imwrite(str(folder / stream / f"{frame.stamp:.6f}.png"), resized)
    focal = frame.camera.fx * np.array(size) / (frame.camera.width, frame.camera.height)
    options = "--intrinsics", *focal, *(np.array(size) - 1) / 2, "--depth-scale", 5000
    assert elasticfusion("run", folder, "-o", out, *options).status == 0
    assert json.loads((out / "report.json").read_text())["tracked"] == 6
    assert float(elasticfusion("evaluate", out, simulated_folder).out.split()[2]) < 1  # cm
