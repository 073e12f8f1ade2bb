"""A run that ends in two maps: what its verdict says, and what the window shows."""

import numpy as np

from elasticfusion_ros import Slam
from elasticfusion_ros.cli.summary import describe_run
from elasticfusion_ros.io.report.verdict import describe_facts
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.viewer.scenes import read_scene, scene_of


def test_frames_in_another_map_are_not_called_lost(split, tmp_path):
    written, report = split.export(tmp_path), split.report()
    assert len(read_trajectory(tmp_path / "trajectory_2.txt")) == 31 and "map_2.ply" in written
    assert (report["other_maps"], report["loss_cause"]) == ([{"frames": 31}], "no_depth")
    verdict = report["verdict"]
    assert verdict["grade"] == "failed" and "2 pieces" in verdict["headline"]
    lost, apart = verdict["findings"]
    assert (lost["cause"], len(lost["stamps"])) == ("no_depth", 10)
    assert (apart["cause"], len(apart["stamps"])) == ("unmerged", 31)
    assert "lost in 10 of 101 frames" in lost["message"] and "31 of 101" in apart["message"]
    assert "trajectory_2.txt and map_2.ply. To merge" in apart["message"]
    assert "retracted: 1" in describe_facts(report)
    assert "Retracted as false: 1" in describe_run(report, 1)


def test_a_loaded_map_that_was_never_recognised_is_named(mapped, tmp_path):
    mapped.save(tmp_path / "room.efmap")
    slam = Slam(load=tmp_path / "room.efmap")
    for frame in map(simulate("corridor", width=160).frame, range(15)):
        slam.process(frame)
    verdict = slam.report()["verdict"]
    assert verdict["grade"] == "doubtful"
    message = verdict["findings"][0]["message"]
    assert "never recognised the loaded map, which is in map_2.ply" in message

    slam.export(tmp_path / "out")  # whose trajectory.txt is of the corridor
    assert len(read_scene(tmp_path / "out").trajectory) == len(mapped.trajectory())


def test_the_window_shows_the_home_map_alone(split):
    scene = scene_of(split.backend, 10_000)
    assert len(scene.trajectory) == 60
    assert np.abs(scene.cloud.positions).max() < 10 and np.abs(scene.graph_nodes).max() < 10
