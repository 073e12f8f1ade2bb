"""The suite's description as the actions of ROS 2's `launch`."""

from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch_ros.actions import Node

from elasticfusion_ros.ros.launch import suite
from elasticfusion_ros.ros.launch.exit_policy import (
    RESTART_DELAY_S,
    SAVING_TIME_S,
    Reaction,
    Supervision,
)
from elasticfusion_ros.ros.launch.suite import Process


def launch_description(name: str) -> LaunchDescription:
    """What `launch/NAME.launch.py` gives."""
    arguments = suite.LAUNCHES[name]

    def start(context: LaunchContext) -> list[Node]:
        processes = suite.describe(name, {k: context.launch_configurations[k] for k in arguments})
        supervision = Supervision(processes)
        return [_action(process, supervision) for process in processes]

    declarations = [
        DeclareLaunchArgument(key, default_value=each.default, description=each.description)
        for key, each in arguments.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def _action(process: Process, supervision: Supervision) -> Node:
    def on_exit(event: Any, context: LaunchContext) -> list[Any]:
        if context.is_shutdown:
            return []
        reaction = supervision.after_exit(process, event.returncode)
        if reaction is Reaction.RESTART:
            again = _action(process, supervision)
            return [TimerAction(period=RESTART_DELAY_S, actions=[again])]
        stop = Shutdown(reason=f"{process.executable} has ended")
        return [stop] if reaction is Reaction.STOP_ALL else []

    return Node(
        package=process.package,
        executable=process.executable,
        arguments=list(process.arguments),
        output="screen",
        on_exit=on_exit,
        sigterm_timeout=str(SAVING_TIME_S),
    )
