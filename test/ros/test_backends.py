"""The nodes' choice of a back end. The shaders run on llvmpipe where there is no GPU."""

import json

import pytest

pytest.importorskip("rclpy")
pytest.importorskip("OpenGL")

from elasticfusion_ros.srv import LoadMap, SaveMap


@pytest.mark.slow
def test_the_mapping_node_predicts_with_opengl_also_for_a_loaded_map(rig):
    output, file, parameters = (rig.folder / name for name in ("out", "map.efmap", "nodes.yaml"))
    parameters.write_text("/**:\n  ros__parameters:\n    wait_for_transform: 60\n")
    given = f"output:={output}", f"params_file:={parameters}", "single_process:=true"
    slam = rig.launch("slam", "backend:=opengl", *given)
    rig.begin()
    rig.assert_true(rig.drive("pose", 30))
    assert [rig.status(node)["backend"] for node in ("odometry", "mapping")] == ["cpu", "opengl"]

    assert rig.call("mapping/save_map", SaveMap, path=str(file)).success
    assert rig.call("mapping/load_map", LoadMap, path=str(file)).success
    rig.drive(until=lambda: "Recognised a place" in slam.log)
    rig.assert_true(rig.drive("pose", 5))
    slam.stop()
    report = json.loads((output / "report.json").read_text())
    assert report["backend"] == "opengl" and report["stage_ms"]["prediction"] > 0
    assert f"prediction on {report['backend_jobs']['prediction']['device']}" in slam.log


def test_a_back_end_that_is_missing_ends_the_launch_with_the_remedy(rig, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    slam = rig.launch("slam", "backend:=cuda", "single_process:=true")
    assert slam.wait() == 2
    assert slam.log.count("pip install cupy-cuda12x") == 1
