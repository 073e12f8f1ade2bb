import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording


@pytest.fixture
def scene(tmp_path, write_pair):
    for index in range(3):
        stem = tmp_path / "seq-01" / f"frame-{index:06d}"
        write_pair(stem.with_suffix(".depth.png"), stem.with_suffix(".color.png"), 900 + index)
        pose = np.eye(4)
        pose[0, 3] = -np.inf if index == 1 else index
        np.savetxt(stem.with_suffix(".pose.txt"), pose)
    (tmp_path / "seq-01" / "._frame-000000.depth.png").write_text("left by a Mac")
    (tmp_path / "camera-intrinsics.txt").write_text("30 0 16\n0 31 12\n0 0 1\n")
    return tmp_path


@pytest.mark.parametrize("below", ["seq-01", "."])
def test_frames_intrinsics_and_poses(scene, below):
    recording = open_recording(scene / below, start=1)
    frames = list(recording)
    assert [frame.stamp for frame in frames] == [1 / 30, 2 / 30]
    assert frames[0].depth[0, 0] * frames[0].metres_per_unit == pytest.approx(0.901)
    assert (recording.camera.fy, recording.camera.cx) == (31, 16)
    assert recording.ground_truth.stamps.tolist() == [0, 2 / 30]
    assert recording.ground_truth.poses[:, 0, 3].tolist() == [0, 2]


def test_several_sequences_are_listed(scene, write_pair):
    write_pair(scene / "seq-02/frame-0.depth.png", scene / "seq-02/frame-0.color.jpg", 1)
    with pytest.raises(InputError, match="give one of seq-01, seq-02"):
        open_recording(scene)
