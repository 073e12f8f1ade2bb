"""After a real kill of the mapping node, long before its periodic save."""

import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.io.saved_maps import read_map


@pytest.mark.slow
def test_the_node_goes_on_with_the_keyframes_of_its_journal(rig):
    output = rig.folder / "out"
    for name in ("odometry", "loop_closure"):
        rig.start(name, wait_for_transform=60)
    mapping = rig.start("mapping", output=output)
    rig.begin()
    rig.drive("pose", 3)
    rig.wait_for((output / "autosave.efmap").exists)
    rig.drive("pose", 45)
    keyframes = int(rig.status("mapping")["keyframes"])
    rig.wait_for(lambda: len(read_map(output).arrays["graph/poses"]) >= keyframes)
    rig.crash(mapping)
    assert read_map(output).unfused > 0

    mapping = rig.start("mapping", output=output)
    rig.wait_for(lambda: "did not end cleanly" in mapping.log)
    assert int(rig.status("mapping")["keyframes"]) >= keyframes
    assert mapping.stop() == 0
    assert not (output / "autosave.efmap").exists() and not (output / "journal").exists()
    assert len(read_map(output).arrays["graph/poses"]) >= keyframes
