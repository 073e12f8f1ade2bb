"""`elasticfusion launch`."""

from typing import Annotated

from typer import Argument, Exit, Option

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.cli.interruption import INTERRUPTED, Interruption
from elasticfusion_ros.errors import ConfigError

_PATHS = "map", "output", "params_file", "bag", "ground_truth", "database_path"


def launch(
    name: Annotated[
        str,
        Argument(metavar="NAME", help="slam, replay, localization, explore, or an edited copy."),
    ],
    assignments: Annotated[
        list[str] | None, Argument(metavar="[ARGUMENT:=VALUE]...", help="As for `ros2 launch`.")
    ] = None,
    show_arguments: Annotated[
        bool, Option("--show-args", help="List the launch's arguments, and start nothing.")
    ] = False,
) -> None:
    """Start the ROS 2 nodes of launch/NAME.launch.py, where `ros2 launch` is absent."""
    from elasticfusion_ros.ros.launch.description import describe, read_launch
    from elasticfusion_ros.ros.launch.process_runner import supervise

    if show_arguments:
        for key, argument in read_launch(name).arguments().items():
            terminal.deliver(f"{f'{key}:={argument.default_value}':22} {argument.description}")
        return
    processes = describe(name, split_assignments(assignments))
    with Interruption() as interruption:
        interruption.defer()
        status = supervise(processes, lambda: interruption.requested)
    raise Exit(status or (INTERRUPTED if interruption.requested else 0))


def split_assignments(assignments: list[str] | None) -> dict[str, str]:
    """Launch arguments, by name."""
    arguments: dict[str, str] = {}
    for assignment in assignments or []:
        key, separator, value = assignment.partition(":=")
        if not separator:
            raise ConfigError(f"'{assignment}' is no launch argument: write name:=value.")
        if key in arguments and key in _PATHS:
            raise ConfigError(f"{key}:= is given twice, and one would be lost: give it once.")
        arguments[key] = value
    return arguments
