"""The other kinds of map, through the nodes."""

import json

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rig import image, messages_of
from sensor_msgs.msg import Image

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros import displays
from elasticfusion_ros.ros.topics import Topic


def launch(rig, model, *arguments):
    Slam(Config(mapping={"model": model}))  # compiles, so that the nodes keep no test waiting
    parameters = rig.folder / "nodes.yaml"
    parameters.write_text(
        "/**:\n  ros__parameters:\n    wait_for_transform: 60\n    volume.voxel_m: 0.03\n"
    )
    given = f"model:={model}", f"params_file:={parameters}", f"output:={rig.folder}"
    slam = rig.launch("slam", *given, *arguments)
    rig.begin()
    rig.assert_true(rig.drive("pose", 30))
    return slam


@pytest.mark.slow
def test_submaps_give_a_cloud_a_mask_of_what_moved_and_a_mesh(rig):
    rig.listen(displays.CLOUD, Topic("moving_mask", Image, 10))
    slam = launch(rig, "submaps", "mesh:=true", "single_process:=true")
    rig.drive(until=lambda: any(cloud.width > 2000 for cloud in rig.heard["cloud_map"]))
    masks = rig.heard["moving_mask"]
    assert not np.any(masks[-1].data)

    def with_a_box(frame):
        depth = np.frombuffer(messages_of(frame)["depth/image"].data, np.uint16).reshape(240, 320)
        depth[60:120, 200:260] = 600
        return {"depth/image": image(depth, "16UC1")}

    since_s = rig.time_s + 0.01
    rig.drive(change=with_a_box, until=lambda: stamp_s(masks[-1]) > since_s)
    mask = np.reshape(masks[-1].data, (240, 320)) == 255
    assert masks[-1].encoding == "mono8"
    assert mask[64:116, 204:256].all() and mask.sum() < 1.2 * 60 * 60

    assert slam.stop() in (0, 130)
    assert json.loads((rig.folder / "report.json").read_text())["model"] == "submaps"
    header = (rig.folder / "mesh.ply").read_bytes().partition(b"end_header")[0].split()
    assert int(header[header.index(b"face") + 1]) > 2000


@pytest.mark.slow
def test_the_directional_map_is_tracked_by_its_surfels_and_shown_by_segment(rig):
    rig.listen(displays.SEGMENTS)
    slam = launch(rig, "directional")
    clouds = rig.heard["cloud_segments"]
    rig.drive(until=lambda: clouds and clouds[-1].width > 500)
    colours = np.unique(np.frombuffer(clouds[-1].data, np.uint32)[3::4])
    assert 3 <= len(colours) <= 20
    slam.stop()
    report = json.loads((rig.folder / "report.json").read_text())
    assert 300 <= report["directional"]["median_tracked_surfels"] <= 1000
    assert len(json.loads((rig.folder / "directions.json").read_text())) >= 3


def test_a_mesh_with_no_output_is_refused(rig):
    mapping = rig.start("mapping", mesh=True)
    assert mapping.wait() == 2 and "give output:=" in mapping.log
