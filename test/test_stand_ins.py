import runpy

import numpy as np
from scipy.spatial.transform import Rotation


def test_a_second_installation_brings_again_the_stand_ins_that_pip_removes(
    checkout, tmp_path, monkeypatch
):
    site = tmp_path / "site"
    for name in ("lacking", "stood_in", "real"):
        (tmp_path / "compat" / name).mkdir(parents=True)
    installed = {
        "stood_in/__init__.py": "",
        "real/__init__.py": "",
        "elasticfusion_ros-0.1.dist-info/METADATA": "Name: elasticfusion_ros\n",
        "elasticfusion_ros-0.1.dist-info/top_level.txt": "elasticfusion_ros\n",
        "elasticfusion_ros-0.1.dist-info/RECORD": "stood_in/__init__.py,,\n",
    }
    for name, text in installed.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)
    monkeypatch.syspath_prepend(site)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("setuptools.setup", lambda **_: None)
    stand_ins = runpy.run_path(str(checkout / "setup.py"))["stand_ins"]
    assert [folder.name for folder in stand_ins()] == ["lacking", "stood_in"]


def test_the_stand_in_for_tf_transformations_agrees_with_scipy(checkout):
    stand_in = runpy.run_path(str(checkout / "compat/tf_transformations/__init__.py"))
    half_turns = Rotation.from_rotvec(np.pi * np.eye(3))
    for turn in [*Rotation.random(50, 0), *half_turns]:
        matrix = stand_in["quaternion_matrix"](2 * turn.as_quat())
        np.testing.assert_allclose(matrix[:3, :3], turn.as_matrix(), atol=1e-12)
        found = stand_in["quaternion_from_matrix"](matrix)
        np.testing.assert_allclose(abs(found @ turn.as_quat()), 1, atol=1e-12)
