"""A launch's arguments, checked, with what a camera's preset and a bag add to them."""

import functools
import json
import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.ros.launch import launcher, suite
from elasticfusion_ros.ros.launch.suite import (
    CAMERA_INPUTS,
    INPUTS,
    LIGHT_NODE,
    NODES,
    ROBOT_INPUTS,
    ros_name,
    shared_file,
)

# A launch file that includes slam.launch.py names its own nodes in this, for `nodes:=`.
OTHER_NODES = "elasticfusion_other_nodes"
_DRIVER_NAMESPACE = re.compile(r"^.*?\b(?=rgb|color|depth|aligned)")  # in a preset's topic
_NO_FILE = {"file_is_of_ros": False, "file_sets": (), "file_turns_lights_on": False}
_INFO_OF = {
    "rgb_topic": "camera_info_topic",
    "left_topic": "left_info_topic",
    "right_topic": "right_info_topic",
}
_OF_A_STATION = "mapping", "loop_closure"
_SETTINGS = {"backend": "compute.backend", "model": "mapping.model"}


@dataclass(frozen=True)
class _Camera:
    """One of those in `cameras`, with the topic of each of the `CAMERA_INPUTS`."""

    name: str
    stereo: bool
    topics: dict[str, str]


class Arguments:
    """Raises ConfigError for those that cannot work. An empty one is one that was not given.

    Attributes:
        topics: The topic of each of the `INPUTS`, and of `odom_topic`; of the first camera.
        robots: The names of the fleet that this machine serves, with commas between.
        stereo: Whether each camera is a stereo head, as asked for or as the topics say.
        settings: Those that have arguments of their own.
    """

    def __init__(self, context: Any, bag: str = "") -> None:
        self._values: Mapping[str, str] = context.launch_configurations
        self._preset = _camera_preset(
            self["camera"].split(",")[0] if self["cameras"] else self["camera"]
        )
        namespace = self["namespace"].strip("/")
        self.namespace = ros_name(f"/{namespace}") if namespace else None
        self.robots = ",".join(suite.robot_names(self["robots"]))
        self.localising = self.switch("localization") or self.switch("localize")
        self.map, self.output = self._map_and_output()
        self.settings: dict[str, Any] = {k: self[n] for n, k in _SETTINGS.items() if self[n]}
        self._cameras: list[_Camera] = []
        if self["cameras"]:
            self._find_cameras(bag)
        else:
            self._find_camera(bag)
        if self["lights"]:
            self.settings["lights.enabled"] = self.switch("lights")

    def _find_camera(self, bag: str) -> None:
        given = self._preset.get("topics", {}) | {name: self[name] for name in INPUTS if self[name]}
        stereo = self.switch("stereo") if self["stereo"] else "left_topic" in given or None
        self._found = _preflight(self.path("params_file"), self.settings, bag, given, stereo)
        self.stereo = bool(stereo) or (stereo is None and "left_topic" in self._found["topics"])
        self.topics = self._topics(self._found["topics"], self.stereo)

    def _find_cameras(self, bag: str) -> None:
        """A bag is searched for them, unless their topics are given."""
        robot = {name: self[name] for name in ROBOT_INPUTS if self[name]}
        searched = "" if any(self[name] for name in ("camera", *CAMERA_INPUTS)) else bag
        file = self.path("params_file")
        self._found = _preflight(file, self.settings, searched, robot, None, self["cameras"])
        if searched:
            for name, topics in self._found["cameras"].items():
                self._add_camera(name, "left_topic" in topics, topics)
        else:
            names = suite.camera_names(self["cameras"])
            for index, name in enumerate(names):
                self._add_given_camera(name, index, len(names))
        self.stereo, lead = all(each.stereo for each in self._cameras), self._cameras[0]
        self.topics = self._topics(self._found["topics"] | lead.topics, lead.stereo)

    def _add_given_camera(self, name: str, index: int, count: int) -> None:
        """Each argument has a value for each camera, or one that serves them all."""

        def own(argument: str) -> str:
            if len(values := self[argument].split(",")) == count:
                return values[index].strip()
            if len(values) > 1 or values[0].startswith("/"):
                raise ConfigError(
                    f"{argument}:={self[argument]} does not serve {count} cameras: give a value "
                    "for each, with commas between, or one that starts with no slash."
                )
            is_topic = argument in CAMERA_INPUTS
            return values[0] and (suite.topic_of(name, values[0]) if is_topic else values[0])

        preset = _camera_preset(own("camera")).get("topics", {})
        topics = {key: _DRIVER_NAMESPACE.sub(f"{name}/", each) for key, each in preset.items()}
        topics |= {key: own(key) for key in CAMERA_INPUTS if own(key)}
        stereo = _switch("stereo", own("stereo"), "left_topic" in topics)
        self._add_camera(name, stereo, topics)

    def _add_camera(self, name: str, stereo: bool, topics: Mapping[str, str]) -> None:
        usual = {key: suite.topic_of(name, each) for key, each in CAMERA_INPUTS.items()}
        chosen = {key: ros_name(each) for key, each in (usual | _with_infos(topics)).items()}
        self._cameras.append(_Camera(name, stereo, chosen))

    def __getitem__(self, name: str) -> str:
        return self._values.get(name, "")

    def switch(self, name: str, default: bool = False) -> bool:
        """An argument that is true or false."""
        return _switch(name, self[name], default)

    def number(self, name: str, kind: type, least: float, most: float) -> Any:
        """An int or a float in a range; None if it is not given."""
        try:
            if not self[name] or least <= kind(self[name]) <= most:
                return kind(self[name]) if self[name] else None
        except ValueError:
            pass
        raise ConfigError(f"{name}:={self[name]} is not understood: give {least} to {most}.")

    def choice(self, name: str, *choices: str) -> str:
        """One of some words; by default, the first."""
        if (word := self[name] or choices[0]) not in choices:
            raise ConfigError(f"{name}:={word} is not understood: give {' or '.join(choices)}.")
        return word

    def path(self, name: str) -> str:
        """Made absolute, so that ROS cannot take it for a number."""
        return self[name] and os.path.join(os.getcwd(), os.path.expanduser(self[name]))

    def sensor_remappings(self) -> list[tuple[str, str]]:
        """For a node that stands in for the sensors."""
        inputs = INPUTS | {"odom_topic": "odom"}
        return [(own, self.topics[name]) for name, own in inputs.items()] + self.camera_remappings()

    def camera_remappings(self) -> list[tuple[str, str]]:
        """Those of each of `cameras`."""
        return [
            (suite.topic_of(camera.name, own), camera.topics[name])
            for camera in self._cameras
            for name, own in CAMERA_INPUTS.items()
        ]

    def camera_parameters(self) -> dict[str, Any]:
        """Those that tell a node of `cameras`."""
        heads = {
            suite.parameter_of(each.name, "stereo"): True for each in self._cameras if each.stereo
        }
        return heads | {"cameras": self.found()["cameras"]} if self._cameras else {}

    def found(self) -> dict[str, str]:
        """The arguments with which a launch needs no bag to know the sensors."""
        if not (cameras := self._cameras):
            return self.topics | {"stereo": str(self.stereo)}
        lists = {name: [each.topics[name] for each in cameras] for name in CAMERA_INPUTS}
        lists["cameras"] = [each.name for each in cameras]
        lists["stereo"] = [str(each.stereo) for each in cameras]
        return self.topics | {name: ",".join(values) for name, values in lists.items()}

    def namespace_remappings(self) -> list[tuple[str, str]]:
        """Those that keep this robot's TF, and a simulated robot's clock, apart from others'."""
        has_clock = suite.SIMULATED_ROBOT in self[OTHER_NODES].split(",")
        shared = ["/tf", "/tf_static"] * self.switch("own_tf") + ["/clock"] * has_clock
        return [(name, name.lstrip("/")) for name in shared]

    def parameters(self, values: Mapping[str, Any]) -> list[Any]:
        """The preset's, under `params_file`, under those of these values that were given."""
        file, is_of_ros = self.path("params_file"), self._found["file_is_of_ros"]
        preset = self._preset.get("parameters", {})
        chosen = {name: preset[name] for name in preset.keys() - self._found["file_sets"]}
        chosen |= {name: v for name, v in values.items() if v is not False and v not in (None, "")}
        chosen |= (
            self.camera_parameters() | self.settings | {"use_sim_time": self.switch("use_sim_time")}
        )
        if self["autostart"]:
            chosen["autostart"] = self.switch("autostart")
        if file and not is_of_ros:
            chosen["config_file"] = file
        return [file, chosen] if is_of_ros else [chosen]

    def wants(self, node: str) -> bool:
        """Whether it is to start on this machine."""
        if self.robots and node not in _OF_A_STATION:
            return False
        return not self["nodes"] or node in self._named_nodes()

    def stages(self) -> list[str]:
        """The executables of the SLAM nodes that are to start on this machine."""
        lights = self.settings.get("lights.enabled", self._found["file_turns_lights_on"])
        stages = [*NODES, *[LIGHT_NODE] * lights]
        known = [*stages, *filter(None, self[OTHER_NODES].split(","))]
        for name in self._named_nodes():
            if name == LIGHT_NODE and not lights:
                raise ConfigError(f"{name} has nothing to do: give lights:=true on each machine.")
            if self.robots and name not in _OF_A_STATION:
                raise ConfigError(
                    f"With robots:= a launch only serves them: start {name} in a launch for each "
                    "robot, with namespace:=NAME."
                )
            if name not in known:
                raise ConfigError(
                    f"This launch has no node '{name}': choose from {','.join(known)}."
                )
        if not self.switch("single_process"):
            return list(filter(self.wants, stages))
        if not all(map(self.wants, stages)):
            other = "robots" if self.robots else "nodes"
            raise ConfigError(
                f"single_process:=true runs {','.join(stages)}: leave it or {other}:= out."
            )
        return [suite.SINGLE_PROCESS]

    def rviz_file(self) -> str:
        """RViz tells a compressed image by the topic's name in its file, before any remapping."""
        if not shutil.which(suite.RVIZ):
            raise ConfigError("RViz is not installed: install ROS 2's rviz2, or leave out rviz:=.")
        file, colour = Path(shared_file("rviz/elasticfusion.rviz")), self.topics["rgb_topic"]
        if not colour.endswith("/compressed"):
            return str(file)
        copy = launcher.own_folder() / f"{colour.replace('/', '-')}.rviz"
        copy.write_text(file.read_text().replace("Value: rgb/image\n", f"Value: {colour}\n"))
        return str(copy)

    def _named_nodes(self) -> list[str]:
        return [name.strip() for name in self["nodes"].split(",")] if self["nodes"] else []

    def _map_and_output(self) -> tuple[str, str]:
        """RTAB-Map's `database_path` is a folder that is loaded if it holds a map, and saved to."""
        start, output, folder = map(self.path, ("map", "output", "database_path"))
        if folder.endswith(".db"):
            raise ConfigError(
                f"database_path:={self['database_path']} is a file of RTAB-Map, which cannot be "
                "opened or written: give output:=FOLDER to save a map, and map:=FOLDER to load it."
            )
        if folder and (self.localising or Path(folder, "map.efmap").exists()):
            start = start or folder
        if self.localising and not start:
            raise ConfigError("Localization needs map:=PATH: a saved map, or its folder.")
        return start, output or ("" if self.localising else folder)

    def _topics(self, given: Mapping[str, str], stereo: bool) -> dict[str, str]:
        odom = self["odom_topic"] or self._preset.get("remappings", {}).get("odom", "odom")
        topics = INPUTS | _with_infos(given) | {"odom_topic": odom}
        if stereo:  # for RViz's camera display
            topics["rgb_topic"] = topics["left_topic"]
            topics["camera_info_topic"] = topics["left_info_topic"]
        if topics["odom_prior_topic"].strip("/") == odom.strip("/"):
            raise ConfigError(
                f"Odometry would take its own '{odom}' for a prior: move that with odom_topic:=."
            )
        return {name: ros_name(topic) for name, topic in topics.items()}


def _switch(name: str, value: str, default: bool) -> bool:
    if (text := (value or str(default)).lower()) not in ("true", "false", "1", "0"):
        raise ConfigError(f"{name}:={value} is not understood: give true or false.")
    return text in ("true", "1")


def _with_infos(given: Mapping[str, str]) -> dict[str, str]:
    """A calibration that is not named is beside its images."""
    topics = dict(given)
    for images, info in _INFO_OF.items():
        if images in topics:
            folder, slash, _ = topics[images].removesuffix("/compressed").rpartition("/")
            topics.setdefault(info, f"{folder}{slash}camera_info")
    return topics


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


def _preflight(
    file: str,
    settings: dict[str, Any],
    bag: str,
    topics: dict[str, str],
    stereo: bool | None,
    cameras: str = "",
) -> Any:
    """An installation has a program for it, which runs in the nodes' Python."""
    if not (file or settings or bag):
        return _NO_FILE | {"topics": topics}
    request: Any = {"params_file": file, "settings": settings, "bag": bag, "topics": topics}
    request |= {"stereo": stereo, "cameras": cameras}
    for program in (share / "preflight" for share in suite.shares_above()):
        if program.is_file():
            return _ask(program, json.dumps(request))
    from elasticfusion_ros.ros.launch.preflight import inspect

    return inspect(**request)


@functools.cache
def _ask(program: Path, request: str) -> Any:
    done = subprocess.run([program, request], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise ConfigError("The nodes' Python fails: see above, and run `elasticfusion doctor`.")
    if "error" in (answer := json.loads(done.stdout.splitlines()[-1])):
        raise ConfigError(answer["error"])
    return answer
