"""The commands of the docs, in a shell that has sourced only the workspace's setup.bash."""

import json
import shutil
import subprocess

from rig import BASE_FROM_CAMERA, Program

from elasticfusion_ros.io.sources.bags.writer import write_bag


def test_the_launch_files_python_lacks_the_nodes_libraries():
    for library in ("numba", "rosbags.typesys", "pydantic_core"):
        assert subprocess.run(
            ["python3", "-c", f"import {library}"], capture_output=True
        ).returncode


def test_ros2_launch_replays_a_bag_with_a_file_and_settings(rig, clip):
    bag, output, file = rig.folder / "bag", rig.folder / "out", rig.folder / "settings.yaml"
    write_bag(bag, clip.frames[:30], base_from_camera=BASE_FROM_CAMERA)
    file.write_text("input: {max_depth_m: 5.5}")
    launch = "ros2", "launch", "elasticfusion_ros", "replay.launch.py", f"bag:={bag}"

    refused = Program([*launch, "model:=voxels"], rig.folder / "refused.log")
    assert refused.wait() == 1 and "'submaps' or 'directional'" in refused.log

    settings = f"params_file:={file}", "model:=surfels", "backend:=cpu", "rate:=0.5"
    rig.programs.append(
        replay := Program([*launch, *settings, f"output:={output}"], file.with_name("log"))
    )
    assert replay.wait() == 0
    assert "Compiling" not in replay.log, "the build has done that"
    report = json.loads((output / "report.json").read_text())
    assert report["tracked"] >= 10 and report["settings"]["input"]["max_depth_m"] == 5.5


def test_a_copy_of_a_launch_file_runs_from_anywhere(rig, checkout):
    copy = shutil.copy(checkout / "launch/slam.launch.py", rig.folder / "mine.launch.py")
    given = f"namespace:={rig.namespace}", "nodes:=loop_closure", "autostart:=false"
    rig.programs.append(Program(["ros2", "launch", copy, *given], rig.folder / "log"))
    assert rig.state("loop_closure") == "unconfigured"
