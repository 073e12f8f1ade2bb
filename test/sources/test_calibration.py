import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.calibration import freiburg_intrinsics
from elasticfusion_ros.io.sources.calibration_files import read_intrinsics


@pytest.mark.parametrize(
    "text",
    [
        "500 501 320 240",
        "fx,fy,cx,cy\n500,501,320,240\n",
        "5e2 0 320\n0 501 240\n0 0 1\n",
        "500 0 320 0\n0 501 240 0\n0 0 1 0\n0 0 0 1\n",
        '{"width": 640, "height": 480, "intrinsic_matrix": [500, 0, 0, 0, 501, 0, 320, 240, 1]}',
        '{"camera": {"w": 640, "h": 480, "fx": 500, "fy": 501, "cx": 320, "cy": 240}}',
        '{"K": [[500, 0, 320], [0, 501, 240], [0, 0, 1]],}',
        "image_width: 640\ncamera_matrix:\n\trows: 3\n\tdata: [5e2, 0, 320, 0, 501, 240, 0, 0, 1]",
        "%YAML:1.0\n---\ncamera_matrix: !!opencv-matrix\n  data: [500.,0,320,0,501,240,0,0,1.]",
        "k:\n" + "".join(f"- {n}\n" for n in (500, 0, 320, 0, 501, 240, 0, 0, 1)) + "---\n",
        '// our camera\n{"fx": 500, "fy": 501, "ppx": 320, "ppy": 240}',
        "Camera 1\n500 0 320\n0 501 240\n0 0 1\n",
        "fx = 500\nfy = 501\ncx = 320\ncy = 240\n",
        "# fx: 1\n500 501 320 240\nKinect no. 2",
    ],
)
def test_forms_of_calibration(tmp_path, text):
    (tmp_path / "camera").write_text(text)
    assert read_intrinsics(tmp_path / "camera").values == (500, 501, 320, 240)


@pytest.mark.parametrize(
    "text",
    ["", "500 320 240", "500 0 0\n0 501 0\n320 240 1", "{", "fx: 500", "k: [1, 2]", "fx: .nan"],
)
def test_other_numbers_are_refused(tmp_path, text):
    (tmp_path / "camera").write_text(text)
    with pytest.raises(InputError, match="`intrinsics="):
        read_intrinsics(tmp_path / "camera")


def test_freiburg_cameras_are_known_by_name():
    names = ("rgbd_dataset_freiburg1_xyz", "fr2_desk", "Freiburg3")
    assert [freiburg_intrinsics(name).values[0] for name in names] == [517.3, 520.9, 535.4]
    assert freiburg_intrinsics("office_fr100") is None
