"""What a launch starts on each machine and for each robot. It needs no ROS."""

import pytest

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.ros.launch.exit_policy import Reaction, Supervision


def started(launch, **given):
    return {process.executable: process for process in describe(launch, given)}


def test_one_argument_swaps_in_a_real_robot():
    simulated, real = started("explore"), started("explore", robot="real")
    assert set(real) == {"odometry", "mapping", "loop_closure", "explorer"}
    assert set(simulated) == {*real, "simulated_robot"}
    for processes, sim_time, when_done in (
        (simulated, "true", Reaction.STOP_ALL),
        (real, "false", Reaction.GO_ON),
    ):
        assert f"use_sim_time:={sim_time}" in processes["mapping"].arguments
        supervision = Supervision(list(processes.values()))
        assert supervision.after_exit(processes["explorer"], -9) is Reaction.RESTART
        assert supervision.after_exit(processes["explorer"], 0) is when_done


def test_chosen_nodes_compress_unless_told_not_to():
    workstation = started("slam", nodes="loop_closure, mapping")
    assert list(workstation) == ["mapping", "loop_closure"]
    assert "compress:=true" in workstation["mapping"].arguments
    for given in ({}, {"nodes": "odometry", "compress": "false"}):
        assert "compress:=true" not in started("slam", **given)["odometry"].arguments


def test_a_fleets_station_only_maps():
    station = started("slam", robots="anna, /bert")
    assert list(station) == ["mapping", "loop_closure"]
    assert 'robots:="anna,bert"' in station["mapping"].arguments


def test_a_robots_topics_can_be_kept_apart():
    apart = {"/tf:=tf", "/tf_static:=tf_static", "odom:=seen", "imu:=imu/data"}
    own = started("slam", own_tf="true", odom_topic="seen", imu_topic="imu/data")
    assert apart <= set(own["odometry"].arguments)
    assert not apart & set(started("slam")["odometry"].arguments)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ({"nodes": "odometry,maping"}, "choose from odometry,mapping"),
        ({"nodes": "simulated_robot", "robot": "real"}, "no node 'simulated_robot'"),
        ({"nodes": "odometry", "single_process": "true"}, "leave it or nodes:= out"),
        ({"robot": "turtlebot"}, "simulated or real"),
        ({"robots": "anna,/anna"}, "names a robot twice"),
        ({"robots": "anna,2nd"}, "no ROS name"),
        ({"robots": "anna", "nodes": "odometry"}, "in a launch for each robot"),
        ({"robots": "anna", "single_process": "true"}, "leave it or robots:= out"),
        ({"seed": "-1"}, "give 0 to"),
    ],
)
def test_bad_arguments_are_refused(given, remedy):
    with pytest.raises(ConfigError, match=remedy):
        describe("explore", given)
