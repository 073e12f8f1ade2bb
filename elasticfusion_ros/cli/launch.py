"""`elasticfusion launch`."""

from typing import Annotated

from typer import Argument, Exit, Option

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.cli.interruption import INTERRUPTED, Interruption
from elasticfusion_ros.errors import ConfigError

_PATHS = "map", "output", "params_file", "bag", "ground_truth"


def launch(
    name: Annotated[str, Argument(metavar="NAME", help="slam, replay, localization or explore.")],
    assignments: Annotated[
        list[str] | None, Argument(metavar="[ARGUMENT:=VALUE]...", help="As for `ros2 launch`.")
    ] = None,
    show_arguments: Annotated[
        bool, Option("--show-args", help="List the launch's arguments, and start nothing.")
    ] = False,
) -> None:
    """Start the ROS 2 nodes of launch/NAME.launch.py, where `ros2 launch` is absent."""
    from elasticfusion_ros.ros.launch import suite
    from elasticfusion_ros.ros.launch.process_runner import supervise

    name = name.removesuffix(".launch.py")
    if show_arguments and name in suite.LAUNCHES:
        for key, argument in suite.LAUNCHES[name].items():
            terminal.deliver(f"{f'{key}:={argument.default}':22} {argument.description}")
        return
    arguments: dict[str, str] = {}
    for key, value in map(_split, assignments or []):
        if key in arguments and key in _PATHS:
            raise ConfigError(f"{key}:= is given twice, and one would be lost: give it once.")
        arguments[key] = value
    processes = suite.describe(name, arguments)
    with Interruption() as interruption:
        interruption.defer()
        status = supervise(processes, lambda: interruption.requested)
    raise Exit(status or (INTERRUPTED if interruption.requested else 0))


def _split(assignment: str) -> tuple[str, str]:
    key, separator, value = assignment.partition(":=")
    if not separator:
        raise ConfigError(f"'{assignment}' is no launch argument: write name:=value.")
    return key, value
