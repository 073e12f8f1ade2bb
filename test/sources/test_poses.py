import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources import open_recording
from elasticfusion_ros.io.sources.poses import PoseInterpolator, format_trajectory, read_trajectory

twists = st.lists(st.floats(-4, 4), min_size=6, max_size=6).map(np.array)


@given(st.lists(twists, min_size=1, max_size=5))
def test_a_written_trajectory_reads_back(tmp_path_factory, motions):
    stamps = 1305031229.528784 + np.arange(len(motions))
    written = Trajectory(stamps, np.array([from_twist(twist) for twist in motions]))
    path = tmp_path_factory.getbasetemp() / "poses.txt"
    path.write_text(format_trajectory(written))
    read = read_trajectory(path)
    np.testing.assert_allclose(read.stamps, stamps, rtol=0, atol=1e-6)
    np.testing.assert_allclose(read.poses, written.poses, atol=1e-6)


def test_lines_are_sorted_and_gaps_dropped(tmp_path):
    (tmp_path / "poses").write_text("3 1 2 3 0 0 .707 .707\n2 nan 0 0 0 0 0 1\n1 0 0 0 0 0 0 1")
    read = read_trajectory(tmp_path / "poses")
    assert read.stamps.tolist() == [1, 3]
    np.testing.assert_allclose(read.poses[1] @ [1, 0, 0, 1], [1, 3, 3, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "holds no pose"),
        ("1 0 0 0 0 0 1\n", "Line 1 .* eight numbers"),
        ("1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 0\n", "Line 2 .* length 1"),
        ("t,p_x,p_y,p_z,q_w,q_x,q_y,q_z\n1,0,0,0,1,0,0,0\n", "qw before qx"),
    ],
)
def test_bad_pose_files(tmp_path, text, message):
    (tmp_path / "poses").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trajectory(tmp_path / "poses")


def test_interpolation_covers_the_span_but_not_its_gaps():
    def pose(time_s):
        return from_twist(np.array([1, 2, 0, 0, 0, 3.0]) * time_s)

    stamps = np.array([0, 0.1, 0.2, 0.3, 2, 2.1])
    poses = PoseInterpolator(Trajectory(stamps, np.array([pose(stamp) for stamp in stamps])))
    for stamp in (0, 0.03, 0.27, 0.3, 2, 2.1):
        np.testing.assert_allclose(poses.at(stamp), pose(stamp), atol=1e-9)
    assert [poses.at(stamp) for stamp in (-0.01, 0.31, 1.99, 2.11)] == [None] * 4


@pytest.mark.parametrize(
    "text",
    [
        "time,qw,qx,qy,qz,x,y,z\n5,0.8,0.6,0,0,1,2,3",
        "stamp,x,y,z,qx,qy,qz,qw,remark\n5,1,2,3,0.6,0,0,0.8,checked",
        "# Format: timestamp tx ty tz qx qy qz qw\n5 1 2 3 0.6 0 0 0.8",
        "# timestamp tx ty tz qx qy qz qw (metres)\n5 1 2 3 0.6 0 0 0.8",
    ],
)
def test_a_header_may_name_the_columns(tmp_path, text):
    (tmp_path / "poses").write_text(text)
    poses = read_trajectory(tmp_path / "poses")
    assert poses.stamps.tolist() == [5]
    np.testing.assert_allclose(poses.poses[0, 1], [0, 0.28, -0.96, 2], atol=1e-12)


def test_a_bad_first_stamp_is_not_taken_for_a_header(tmp_path, tum_folder):
    (tmp_path / "poses").write_text("n/a 1 2 3 0 0 0 1\n5 1 2 3 0 0 0 1")
    with pytest.raises(InputError, match="Line 1"):
        read_trajectory(tmp_path / "poses")
    (tum_folder / "depth.txt").write_text("n/a depth/0.png\n100.04 depth/1.png")
    with pytest.raises(InputError, match="Line 1"):
        open_recording(tum_folder)
