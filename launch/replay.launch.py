"""Map a bag: `bag:=PATH`."""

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
        DeclareLaunchArgument("bag", default_value="", description="The bag to play."),
        DeclareLaunchArgument("rate", default_value="1.0", description="How many times faster."),
        DeclareLaunchArgument("loop", default_value="false", description="Play it endlessly."),
        DeclareLaunchArgument("localize", default_value="false", description="Keep `map` as is."),
        DeclareLaunchArgument("use_sim_time", default_value="true", description="Follow /clock."),
        SetLaunchConfiguration(OTHER_NODES, "player"),
        OpaqueFunction(function=find_topics),
        IncludeLaunchDescription(shared_file("launch/slam.launch.py")),
        OpaqueFunction(function=start_player),
    ]
    return LaunchDescription([GroupAction(steps)])


def find_topics(context):
    if not (bag := context.launch_configurations["bag"]):
        raise ConfigError("replay needs bag:=PATH: the bag to play.")
    found = Arguments(context, bag).found()
    return [SetLaunchConfiguration(name, value) for name, value in found.items()]


def start_player(context):
    given = Arguments(context)
    playing = {
        "bag": given.path("bag"),
        "rate": given.number("rate", float, 0.001, 1000) or 1.0,
        "loop": given.switch("loop"),
        "stereo": given.stereo,
        **given.camera_parameters(),
    }

    def player(name, **supervision):
        return Node(
            package="elasticfusion_ros",
            executable=name,
            name=name,
            namespace=given.namespace,
            parameters=[playing],
            remappings=[*given.sensor_remappings(), *given.namespace_remappings()],
            output="screen",
            **supervision,
        )

    return [supervised(context, player, "player", is_job=True)] if given.wants("player") else []
