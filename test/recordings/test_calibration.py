import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.recordings.calibration import freiburg_intrinsics
from elasticfusion_ros.recordings.calibration_files import read_intrinsics


@pytest.mark.parametrize(
    "text",
    [
        "500 501 320 240",
        "fx,fy,cx,cy\n500,501,320,240\n",
        "5e2 0 320\n0 501 240\n0 0 1\n",
        "500 0 320 0\n0 501 240 0\n0 0 1 0\n0 0 0 1\n",
    ],
)
def test_forms_of_calibration(tmp_path, text):
    (tmp_path / "camera").write_text(text)
    assert read_intrinsics(tmp_path / "camera").values == (500, 501, 320, 240)


@pytest.mark.parametrize("text", ["", "500 320 240", "500 0 0\n0 501 0\n320 240 1"])
def test_other_numbers_are_refused(tmp_path, text):
    (tmp_path / "camera").write_text(text)
    with pytest.raises(InputError, match="--intrinsics"):
        read_intrinsics(tmp_path / "camera")


def test_freiburg_cameras_are_known_by_name():
    names = ("rgbd_dataset_freiburg1_xyz", "fr2_desk", "Freiburg3")
    assert [freiburg_intrinsics(name).values[0] for name in names] == [517.3, 520.9, 535.4]
    assert freiburg_intrinsics("office_fr100") is None
