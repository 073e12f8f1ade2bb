"""The names of ROS 2's `launch` that the launch files use, for `elasticfusion launch`.

Each action's `visit` does its work on the context, and gives the actions that follow from it.
"""

import builtins
import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from elasticfusion_ros.ros.launch.suite import PACKAGE, Process

_REPLACED = "launch", "launch_ros", f"{PACKAGE}.ros.launch.supervisor"


@dataclass
class Context:
    """The arguments' values, and the processes so far."""

    launch_configurations: dict[str, str]
    processes: list[Process] = field(default_factory=list)

    def visit(self, actions: Iterable[Any] | None) -> None:
        """In order, and depth first."""
        for action in actions or ():
            self.visit(action.visit(self))


@dataclass
class LaunchDescription:
    """Actions."""

    entities: Sequence[Any]

    def visit(self, context: Context) -> Sequence[Any] | None:
        return self.entities

    def arguments(self) -> dict[str, "DeclareLaunchArgument"]:
        """With those of the files that it includes. The first declaration of a name counts."""
        found: dict[str, DeclareLaunchArgument] = {}
        for action in self.entities:
            if isinstance(action, DeclareLaunchArgument):
                found.setdefault(action.name, action)
            elif isinstance(action, LaunchDescription):
                found |= {k: each for k, each in action.arguments().items() if k not in found}
        return found


class GroupAction(LaunchDescription):
    """Actions whose changes to the arguments end with them."""

    def visit(self, context: Context) -> None:
        Context(dict(context.launch_configurations), context.processes).visit(self.entities)


@dataclass
class SetLaunchConfiguration:
    """Gives an argument a value."""

    name: str
    value: str

    def visit(self, context: Context) -> None:
        context.launch_configurations[self.name] = self.value


@dataclass
class DeclareLaunchArgument:
    """An argument that users may give."""

    name: str
    default_value: str = ""
    description: str = ""

    def visit(self, context: Context) -> None:
        context.launch_configurations.setdefault(self.name, self.default_value)


@dataclass
class OpaqueFunction:
    """The actions that a function makes of the context."""

    function: Callable[[Context], Sequence[Any]]

    def visit(self, context: Context) -> Sequence[Any]:
        return self.function(context)


class IncludeLaunchDescription(LaunchDescription):
    """Another launch file."""

    def __init__(self, file: str, launch_arguments: Iterable[tuple[str, str]] = ()) -> None:
        settings = [SetLaunchConfiguration(*each) for each in launch_arguments]
        super().__init__([*settings, load(Path(file))])


@dataclass
class Node:
    """A process."""

    package: str
    executable: str
    name: str | None = None
    namespace: str | None = None
    parameters: Sequence[str | Mapping[str, Any]] = ()
    remappings: Sequence[tuple[str, str]] = ()
    arguments: Sequence[str] = ()
    output: str = "screen"
    is_job: bool = False

    def visit(self, context: Context) -> None:
        words = [*self.arguments, "--ros-args"]
        for name, target in (("__node", self.name), ("__ns", self.namespace), *self.remappings):
            words += ["-r", f"{name}:={target}"] if target and target != name else []
        for source in self.parameters:
            if isinstance(source, str):
                words += ["--params-file", source]
                continue
            for name, value in source.items():  # ROS reads each value as YAML, so text is quoted
                words += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
        context.processes.append(Process(self.executable, tuple(words), self.package, self.is_job))


def supervised(
    context: Context, node: Callable[[str], Node], name: str, is_job: bool = False
) -> Node:
    """`process_runner` supervises every process."""
    return replace(node(name), is_job=is_job)


def load(file: Path) -> LaunchDescription:
    """Run a launch file, which gets this module whenever it imports from `launch`."""

    def importer(name: str, *rest: Any) -> Any:
        is_replaced = name in _REPLACED or name.partition(".")[0] in _REPLACED
        return sys.modules[__name__] if is_replaced else __import__(name, *rest)

    own = vars(builtins) | {"__import__": importer}
    names: dict[str, Any] = {"__file__": str(file), "__name__": file.stem, "__builtins__": own}
    exec(compile(file.read_bytes(), file, "exec"), names)
    description: LaunchDescription = names["generate_launch_description"]()
    return description
