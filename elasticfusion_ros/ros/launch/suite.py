"""The one description of what a launch starts, for `ros2 launch` and `elasticfusion launch`.

It needs no ROS. To add a node, write `nodes/NAME.py` with its class, and name it in `NODES` and in
CMakeLists.txt.
"""

import difflib
import json
import os
import re
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from elasticfusion_ros.errors import ConfigError

PACKAGE = "elasticfusion_ros"
NODES = ("odometry", "mapping", "loop_closure")
LIGHT_NODE = "light_estimation"  # it runs only with lights on
SINGLE_PROCESS, PLAYER, RVIZ = "slam", "player", "rviz2"
EXPLORER, SIMULATED_ROBOT = "explorer", "simulated_robot"
EXECUTABLES = (*NODES, LIGHT_NODE, SINGLE_PROCESS, PLAYER, EXPLORER, SIMULATED_ROBOT)
BAD_INPUT = 2
_ROS_NAME = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class Argument:
    """A launch argument. An empty one leaves the choice to the preset or the node."""

    description: str
    default: str = ""


INPUTS = {
    "rgb_topic": "rgb/image",
    "depth_topic": "depth/image",
    "camera_info_topic": "rgb/camera_info",
    "depth_info_topic": "depth/camera_info",
    "imu_topic": "imu",
}
_COMMON = {
    "camera": Argument("A driver's preset: azure_kinect, orbbec, realsense, turtlebot4 or zed."),
    "rgb_topic": Argument("Colour images, raw or compressed."),
    "depth_topic": Argument("Depth images, raw or compressedDepth."),
    "camera_info_topic": Argument("The colour camera's calibration; by default, beside rgb_topic."),
    "depth_info_topic": Argument("The depth camera's calibration, if depth is not registered."),
    "imu_topic": Argument("An IMU, if there is one; by default, imu."),
    "odom_topic": Argument("Where odometry goes, if the robot's base has taken odom."),
    "frame_id": Argument("The robot's frame; by default, base_link."),
    "params_file": Argument("A file of ROS parameters, or of settings as for `--config`."),
    "namespace": Argument("For the nodes and their topics."),
    "use_sim_time": Argument("Follow /clock.", "false"),
    "lights": Argument("Find light sources; by default, as params_file says, else false."),
    "model": Argument("surfels, tsdf, submaps or directional; by default, as params_file says."),
    "backend": Argument("auto, cpu, opengl or cuda; by default, as params_file says, else auto."),
    "rviz": Argument("Start RViz.", "false"),
    "single_process": Argument("Run all the nodes in one process.", "false"),
    "nodes": Argument("Those to start on this machine, with commas between; by default, all."),
    "compress": Argument("Compress the views between the nodes; by default, if nodes is given."),
    "map": Argument("A saved map to start from, or the folder that holds it."),
    "output": Argument("A folder that gets the results at shutdown."),
    "ground_truth": Argument("A TUM trajectory, for the ATE in the report."),
    "mesh": Argument("Add mesh.ply to the results.", "false"),
}
_OWN_TF = "Use tf and tf_static in the namespace, as Nav2 does."
_LIVE = {**_COMMON, "own_tf": Argument(_OWN_TF, "false")}
LAUNCHES: dict[str, dict[str, Argument]] = {
    "slam": _LIVE,
    "localization": _LIVE,
    "explore": {
        **_COMMON,
        "own_tf": Argument(_OWN_TF, "true"),
        "use_sim_time": Argument("Follow /clock; by default, if the robot is simulated."),
        "robot": Argument("simulated, or real: one that Nav2 drives.", "simulated"),
        "seed": Argument("Of the simulated robot; by default, 0."),
    },
    "replay": {
        **_COMMON,
        "use_sim_time": Argument("Follow /clock.", "true"),
        "bag": Argument("The bag to play."),
        "rate": Argument("How many times faster than it was recorded.", "1.0"),
        "loop": Argument("Play it again and again.", "false"),
        "localize": Argument("Leave `map` as it is.", "false"),
    },
}
_REQUIRED = {"localization": "map", "replay": "bag"}


@dataclass(frozen=True)
class Process:
    """An executable of this package, or RViz."""

    executable: str
    arguments: tuple[str, ...]
    package: str = PACKAGE


def describe(launch: str, given: Mapping[str, str]) -> list[Process]:
    """The processes of a launch. Raises ConfigError for arguments that cannot work."""
    values = _with_defaults(launch, given)
    preset = _camera_preset(values["camera"])
    inputs = _input_topics(values, preset.get("topics", {}))
    remappings = {**preset.get("remappings", {}), **inputs, **_other_topics(values)}
    if namespace := values["namespace"].strip("/"):
        remappings["__ns"] = f"/{namespace}"
    common = ["--ros-args"]
    for name, target in remappings.items():
        if not _ROS_NAME.fullmatch(target):
            raise ConfigError(
                f"'{target}' is no ROS name: write parts of letters, digits and _ between "
                "slashes, none starting with a digit."
            )
        common += ["-r", f"{name}:={target}"]
    simulated = _is_simulated(values)
    sim_time = _parameters(use_sim_time=_switch(values, "use_sim_time", simulated))

    texts = "frame_id", "map", "output", "ground_truth"
    chosen: dict[str, Any] = {name: values[name] for name in texts}
    chosen["localize"] = launch == "localization" or _switch(values, "localize")
    chosen["compress"] = _switch(values, "compress", bool(values["nodes"]))
    chosen["mesh"] = _switch(values, "mesh")
    chosen["exit_when_done"] = simulated
    given_seed = {"seed": _seed(values)} if values.get("seed") else {}
    file_arguments, lit_by_file = _read_params_file(values["params_file"])
    settings = _settings(values)
    for_nodes = (
        *common,
        *_parameters(**preset.get("parameters", {})),
        *file_arguments,
        *_parameters(**settings),
        *_parameters(**{name: value for name, value in chosen.items() if value}, **given_seed),
        *sim_time,
    )
    executables = _executables(launch, values, settings.get("lights.enabled", lit_by_file))
    processes = [Process(name, for_nodes) for name in executables if name != PLAYER]
    if PLAYER in executables:
        playing = _parameters(bag=values["bag"], rate=_rate(values), loop=_switch(values, "loop"))
        processes.append(Process(PLAYER, (*common, *playing)))
    if _switch(values, "rviz"):
        if not shutil.which(RVIZ):
            raise ConfigError("RViz is not installed: install ROS 2's rviz2, or leave out rviz:=.")
        view = "-d", shared_file("rviz/elasticfusion.rviz")
        processes.append(Process(RVIZ, (*view, *common, *sim_time), RVIZ))
    return processes


def shared_file(name: str) -> str:
    """A file or folder of the package's `share` folder, or of the checkout."""
    source = Path(__file__).parents[3]
    prefixes = [*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix]
    installed = [Path(prefix, "share", PACKAGE) for prefix in prefixes if prefix]
    for folder in (source, *(prefix / "share" / PACKAGE for prefix in source.parents), *installed):
        if (folder / name).exists():
            return str(folder / name)
    raise ConfigError(f"The installation lacks {name}: run scripts/install-ros, or use colcon.")


def _with_defaults(launch: str, given: Mapping[str, str]) -> dict[str, str]:
    if launch not in LAUNCHES:
        raise ConfigError(f"There is no launch '{launch}': choose from {', '.join(LAUNCHES)}.")
    arguments = LAUNCHES[launch]
    for name in given:
        if name not in arguments:
            nearest = difflib.get_close_matches(name, arguments, n=1, cutoff=0)[0]
            raise ConfigError(f"{launch} has no argument '{name}'. Did you mean '{nearest}'?")
    if (required := _REQUIRED.get(launch)) and not given.get(required):
        raise ConfigError(f"{launch} needs {required}:=PATH. {arguments[required].description}")
    return {name: given.get(name) or argument.default for name, argument in arguments.items()}


def _executables(launch: str, values: Mapping[str, str], lights: bool) -> list[str]:
    """What runs on this machine."""
    stages = [*NODES, *[LIGHT_NODE] * lights]
    more = {"replay": [PLAYER], "explore": [EXPLORER]}.get(launch, [])
    known = [*stages, *more, *[SIMULATED_ROBOT] * _is_simulated(values)]
    wanted = [name.strip() for name in values["nodes"].split(",")] if values["nodes"] else known
    if LIGHT_NODE in wanted and not lights:
        raise ConfigError(f"{LIGHT_NODE} has nothing to do: give lights:=true on each machine.")
    for name in wanted:
        if name not in known:
            raise ConfigError(f"This launch has no node '{name}': choose from {','.join(known)}.")
    if not _switch(values, "single_process"):
        return [name for name in known if name in wanted]
    if not set(stages) <= set(wanted):
        raise ConfigError(f"single_process:=true runs {','.join(stages)}: leave it or nodes:= out.")
    return [SINGLE_PROCESS, *(name for name in known if name in wanted and name not in stages)]


def _is_simulated(values: Mapping[str, str]) -> bool:
    if (robot := values.get("robot", "real")) not in ("simulated", "real"):
        raise ConfigError(f"robot:={robot} is not understood: give simulated or real.")
    return robot == "simulated"


def _other_topics(values: Mapping[str, str]) -> dict[str, str]:
    """The remappings that keep this robot's topics apart from others'."""
    shared = ["/tf", "/tf_static"] * _switch(values, "own_tf") + ["/clock"] * _is_simulated(values)
    odom = {"odom": values["odom_topic"]} if values["odom_topic"] else {}
    return {name: name.lstrip("/") for name in shared} | odom


def _camera_preset(camera: str) -> dict[str, Any]:
    if not camera:
        return {}
    presets = {file.stem: file for file in Path(shared_file("config/cameras")).glob("*.yaml")}
    if camera not in presets:
        raise ConfigError(
            f"There is no camera preset '{camera}': choose from {', '.join(sorted(presets))}, or "
            "give rgb_topic:= and depth_topic:=."
        )
    return dict(yaml.safe_load(presets[camera].read_text("utf-8")))


def _input_topics(values: Mapping[str, str], preset: Mapping[str, str]) -> dict[str, str]:
    """The remappings of the sensors' topics."""
    topics = {**preset, **{name: values[name] for name in INPUTS if values[name]}}
    if "bag" in values:
        from elasticfusion_ros.ros.launch.bag import find_topics

        topics = find_topics(values["bag"], topics)
    if "rgb_topic" in topics:
        raw_topic = topics["rgb_topic"].removesuffix("/compressed")
        folder, slash, _ = raw_topic.rpartition("/")
        topics.setdefault("camera_info_topic", f"{folder}{slash}camera_info")
    return {INPUTS[name]: topic for name, topic in topics.items()}


def _settings(values: Mapping[str, str]) -> dict[str, Any]:
    """The settings that have launch arguments of their own."""
    settings: dict[str, Any] = {}
    if values["lights"]:
        settings["lights.enabled"] = _switch(values, "lights")
    for group, name in (("compute", "backend"), ("mapping", "model")):
        if choice := values[name]:
            from elasticfusion_ros.config import Config

            Config(**{group: {name: choice}})  # one message here, rather than one from each node
            settings[f"{group}.{name}"] = choice
    return settings


def _read_params_file(file: str) -> tuple[list[str], bool]:
    """The ROS arguments that pass the file to the nodes, and whether it turns lights on."""
    if not file:
        return [], False
    from elasticfusion_ros.ros.launch.params_file import read_params_file

    read = read_params_file(file)
    path = str(read.path)
    arguments = ["--params-file", path] if read.of_ros else _parameters(config_file=path)
    return arguments, read.turns_lights_on


def _parameters(**values: Any) -> list[str]:
    """Parameters as ROS arguments. ROS reads each value as YAML, so text is quoted."""
    arguments = []
    for name, value in values.items():
        arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return arguments


def _switch(values: Mapping[str, str], name: str, default: bool = False) -> bool:
    text = (values.get(name) or str(default)).lower()
    if text not in ("true", "false", "1", "0"):
        raise ConfigError(f"{name}:={values[name]} is not understood: give true or false.")
    return text in ("true", "1")


def _seed(values: Mapping[str, str]) -> int:
    if not re.fullmatch("[0-9]{1,9}", values["seed"]):
        raise ConfigError(f"seed:={values['seed']} is not understood: give 0 to 999999999.")
    return int(values["seed"])


def _rate(values: Mapping[str, str]) -> float:
    try:
        if 0.001 <= (rate := float(values["rate"])) <= 1000:
            return rate
    except ValueError:
        pass
    raise ConfigError(f"rate:={values['rate']} is not understood: give 0.001 to 1000.")
