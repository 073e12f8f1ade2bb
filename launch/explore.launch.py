"""Explore a simulated flat; or a real one, with `robot:=real` and Nav2."""

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetLaunchConfiguration,
)
from launch_ros.actions import Node

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch.arguments import OTHER_NODES, Arguments
from elasticfusion_ros.ros.launch.suite import shared_file
from elasticfusion_ros.ros.launch.supervisor import supervised


def generate_launch_description():
    steps = [
        DeclareLaunchArgument(
            "robot", default_value="simulated", description="simulated, or real: Nav2 drives it."
        ),
        DeclareLaunchArgument("seed", default_value="", description="Of the simulated robot."),
        DeclareLaunchArgument("start", default_value="", description="Its place, such as kitchen."),
        DeclareLaunchArgument("rear", default_value="false", description="Give it a rear camera."),
        DeclareLaunchArgument(
            "own_tf", default_value="true", description="Use tf in the namespace, as Nav2 does."
        ),
        DeclareLaunchArgument(
            "use_sim_time", default_value="", description="Follow /clock; by default, if simulated."
        ),
        OpaqueFunction(function=choose_robot),
        IncludeLaunchDescription(shared_file("launch/slam.launch.py")),
        OpaqueFunction(function=start_exploring),
    ]
    return LaunchDescription([GroupAction(steps)])


def choose_robot(context):
    given = Arguments(context)
    simulated = given.choice("robot", "simulated", "real") == "simulated"
    if given.switch("rear") and not simulated:
        raise ConfigError("rear:= is for the simulated robot: name a real one's with cameras:=.")
    cameras = given["cameras"] or "front,rear" * given.switch("rear")
    return [
        SetLaunchConfiguration("cameras", cameras),
        SetLaunchConfiguration("use_sim_time", str(given.switch("use_sim_time", simulated))),
        SetLaunchConfiguration(OTHER_NODES, "explorer" + ",simulated_robot" * simulated),
    ]


def start_exploring(context):
    given = Arguments(context)
    simulated = given["robot"] != "real"
    seed = given.number("seed", int, 0, 999_999_999)
    values = {"exit_when_done": simulated, "seed": seed, "stereo": given.stereo}
    values["start"] = given["start"]

    def node(name, **supervision):
        return Node(
            package="elasticfusion_ros",
            executable=name,
            name=name,
            namespace=given.namespace,
            parameters=given.parameters(values),
            remappings=[*given.sensor_remappings(), *given.namespace_remappings()],
            output="screen",
            **supervision,
        )

    return [
        supervised(context, node, name, is_job=simulated and name == "explorer")
        for name in given[OTHER_NODES].split(",")
        if given.wants(name)
    ]
