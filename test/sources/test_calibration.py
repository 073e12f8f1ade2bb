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
        "# oST version 5.0 parameters\n\n[image]\n\nwidth\n640\n\nheight\n480\n\n"
        "[narrow_stereo]\n\n"
        "camera matrix\n500 0 320\n0 501 240\n0 0 1\n\ndistortion\n0 0 0 0 0\n\nrectification\n"
        "1 0 0\n0 1 0\n0 0 1\n\nprojection\n490 0 320 0\n0 490 240 0\n0 0 1 0\n",
        "[depth]\nfx=380\nfy=380\ncx=1\ncy=2\n[color]\nfx=500\nfy=501\ncx=320\ncy=240",
        "%YAML:1.0\nCamera1.fx: 500\nCamera1.fy: 501\nCamera1.cx: 320\nCamera1.cy: 240\n",
        "fx_d = 580\nfy_d = 580\ncx_d = 1\ncy_d = 2\n"
        "fx_rgb = 500\nfy_rgb = 501\ncx_rgb=320\ncy_rgb=240",
        "cam0:\n  intrinsics: [500, 501, 320, 240]\n  resolution: [640, 480]",
        '<?xml version="1.0"?>\n<opencv_storage>'
        '<cameraMatrix type_id="opencv-matrix"><rows>3</rows>'
        "<cols>3</cols><dt>d</dt><data>500. 0. 320. 0. 501. 240. 0. 0. 1.</data></cameraMatrix>",
        '{"fl_x": 500, "fl_y": 501, "cx": 320, "cy": 240, "frames": []}',
        '{"0": {"cam_K": [500, 0, 320, 0, 501, 240, 0, 0, 1]}}',
        "# Camera list\n1 PINHOLE 640 480 500 501 320 240",
        "Intrinsic matrix:\n[[500.   0. 320.]\n [  0. 501. 240.]\n [  0.   0.   1.]]",
        "fx,fy,cx,cy,remark\n500,501,320,240,checked",
        "fx: 500, fy: 501, cx: 320, cy: 240",
        "width height fx cx fy cy\n640 480 500 320 501 240",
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


@pytest.mark.parametrize(
    "text",
    [
        "[image]\nwidth\n640\nheight\n480\n[rgb]\ncamera matrix\n500 0 320\n0 501 240\n0 0 1\n"
        "distortion\n0.1 -0.2 0 0 0.3\n",
        "Camera.fx: 500\nCamera.fy: 501\nCamera.cx: 320\nCamera.cy: 240\nCamera.k1: 0.1\n"
        "Camera.k2: -0.2\nCamera.k3: 0.3\nCamera.width: 640\nCamera.height: 480\n",
    ],
)
def test_size_and_distortion_come_along(tmp_path, text):
    (tmp_path / "camera").write_text(text)
    found = read_intrinsics(tmp_path / "camera")
    assert (found.size, found.distortion[:5]) == ((640, 480), (0.1, -0.2, 0, 0, 0.3))
