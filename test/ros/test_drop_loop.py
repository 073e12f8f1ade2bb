import re

import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed: run scripts/install-ros")

from elasticfusion_ros.srv import DropLoop

from elasticfusion_ros.ros import displays


def test_a_loop_is_found_by_its_id_and_dropped_while_frames_stream(rig):
    rig.start("loop_closure", wait_for_transform=60)
    mapping = rig.start("mapping", wait_for_transform=60)
    rig.start("odometry", wait_for_transform=60)
    rig.begin()
    rig.drive("pose", 30)
    rig.call("odometry/reset_odom")
    rig.drive(until=lambda: "Recognised a place" in mapping.log)
    edge = int(re.findall(r"Recognised a place by loop (\d+)", mapping.log)[0])
    rig.listen(displays.GRAPH)

    def labels():
        return [each.text for each in rig.heard["graph"][-1].markers if each.text]

    rig.wait_for(lambda: rig.heard["graph"] and str(edge) in labels())
    refused = rig.call("mapping/drop_loop", DropLoop, id=10**12)
    assert not refused.success and f"give one of {edge}" in refused.message
    rig.call("mapping/set_mode_localization")
    assert "set_mode_mapping" in rig.call("mapping/drop_loop", DropLoop, id=edge).message
    rig.call("mapping/set_mode_mapping")

    reply = rig.call("mapping/drop_loop", DropLoop, streaming=True, id=edge)
    assert reply.success and "apart again" in reply.message
    rig.wait_for(lambda: str(edge) not in labels())
    rig.drive("odom", 15)
    assert rig.status("mapping")["maps"] == "2"
    assert "already" in rig.call("mapping/drop_loop", DropLoop, id=edge).message
