"""A mapping node that is started again comes back as it was, and never costs a saved map."""

import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.srv import LoadMap, SaveMap
from rcl_interfaces.srv import GetParameters

from elasticfusion_ros.io.exports.ply import read_ply
from elasticfusion_ros.io.saved_maps import read_map


@pytest.fixture
def saved(checkout):
    return checkout / "test/saved_maps/version_2_surfels.efmap"


def restart(rig, launch):
    ready = launch.log.count("Ready.")
    rig.crash(launch, launch.child("mapping"))
    rig.wait_for(lambda: launch.log.count("Ready.") > ready)
    return rig.status("mapping")


def test_what_was_loaded_and_set_comes_back_with_no_output(rig, saved):
    launch = rig.launch("slam", "nodes:=mapping")
    rig.call("mapping/set_mode_localization")
    assert rig.call("mapping/load_map", LoadMap, path=str(saved)).success
    assert rig.set("mapping", "grid.range_m", 2.0) is None
    before = rig.status("mapping")
    after = restart(rig, launch)
    assert (after["state"], after["surfels"]) == ("localization", before["surfels"])
    assert int(after["surfels"]) > 0
    (value,) = rig.call("mapping/get_parameters", GetParameters, names=["grid.range_m"]).values
    assert value.double_value == 2.0


@pytest.mark.slow
def test_what_was_saved_comes_back_and_is_not_replaced_by_less(rig):
    """With no journal, the saved map is all that there is."""
    output, file = rig.folder / "out", rig.folder / "parameters.yaml"
    file.write_text("/**: {ros__parameters: {autosave_interval_s: 0, wait_for_transform: 60}}")
    launch = rig.launch("slam", f"output:={output}", f"params_file:={file}")
    rig.begin()
    rig.drive("pose", 45)
    rig.call("mapping/pause")
    assert rig.call("mapping/save_map", SaveMap).success
    before = rig.status("mapping")
    after = restart(rig, launch)
    assert (after["state"], after["keyframes"]) == ("paused", before["keyframes"])
    rig.call("mapping/resume")
    rig.assert_true(rig.drive("pose", 3))
    assert launch.stop() == 130
    assert len(read_map(output).arrays["graph/poses"]) >= int(before["keyframes"]) > 1
    assert not (output / "restart.json").exists()


@pytest.mark.slow
def test_a_map_that_was_saved_elsewhere_still_reaches_the_output_after_a_crash(rig):
    output = rig.folder / "out"
    launch = rig.launch("slam", f"output:={output}")
    rig.begin()
    rig.drive("pose", 20)
    rig.call("mapping/pause")
    assert rig.call("mapping/save_map", SaveMap, path=str(rig.folder / "mine.efmap")).success
    before = rig.status("mapping")
    restart(rig, launch)
    assert launch.stop() == 130
    assert len(read_map(output).arrays["graph/poses"]) == int(before["keyframes"]) > 0


@pytest.mark.slow
def test_a_map_that_has_gone_meanwhile_ends_the_launch(rig, saved):
    (copy := rig.folder / "copy.efmap").write_bytes(saved.read_bytes())
    launch = rig.launch("slam", "nodes:=mapping", f"output:={rig.folder / 'out'}")
    assert rig.call("mapping/load_map", LoadMap, path=str(copy)).success
    copy.unlink()
    rig.crash(launch, launch.child("mapping"))
    assert launch.wait() == 2 and "Cannot read the map" in launch.log
    assert not (rig.folder / "out/restart.json").exists()


def test_every_save_of_a_burst_is_answered_in_the_format_of_its_name(rig, saved):
    rig.start("mapping", map=saved)
    assert "no .pgm file" in rig.call("mapping/save_map", SaveMap, path="grid.pgm").message
    client = rig.node.create_client(SaveMap, "mapping/save_map", qos_profile=rig.KEEP_ALL)
    rig.wait_for(client.service_is_ready)
    files = [rig.folder / "snap.ply", *(rig.folder / f"{each}.efmap" for each in range(29))]
    replies = [client.call_async(SaveMap.Request(path=str(file))) for file in files]
    rig.wait_for(lambda: all(reply.done() for reply in replies))
    assert all(reply.result().success for reply in replies) and all(f.exists() for f in files)
    assert len(read_ply(files[0])) > 0 and read_map(files[-1]).description["model"] == "surfels"
