"""The checks of a launch's files and settings, which need the nodes' libraries.

A fault gets one message here, and not one from each node.
"""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import yaml

from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import ConfigError, ElasticFusionError, InputError
from elasticfusion_ros.io.sources.bags import Bag, find_camera, find_pair, open_bag
from elasticfusion_ros.io.sources.bags.cameras import choose_cameras
from elasticfusion_ros.io.sources.bags.robot import find_imu
from elasticfusion_ros.io.sources.bags.stages import READ_TYPES
from elasticfusion_ros.io.sources.bags.topics import CameraTopics, PairTopics, pair_of
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB, TextLoader
from elasticfusion_ros.io.sources.text import read_text
from elasticfusion_ros.ros.launch.suite import ROBOT_INPUTS, ros_name
from elasticfusion_ros.settings import load_config
from elasticfusion_ros.wording import FrontEnd

_Found = TypeVar("_Found")
_TRUE = ("true", "yes", "on", "y")  # the spellings that ROS reads as true


def inspect(
    params_file: str,
    settings: Mapping[str, Any],
    bag: str,
    topics: Mapping[str, str],
    stereo: bool | None,
    cameras: str = "",
) -> dict[str, Any]:
    """What a launch must know of them, as JSON can hold it."""
    for key, value in settings.items():
        group, _, name = key.partition(".")
        Config(**{group: {name: value}})
    of_ros, parameters = _read(Path(params_file)) if params_file else (False, {})
    found: dict[str, Any] = {"topics": topics}
    if bag:
        found = (
            _from_its_beginning(bag, lambda opened: _find_cameras(opened, topics, cameras))
            if cameras
            else {"topics": find_topics(bag, topics, stereo)}
        )
    return found | {
        "file_is_of_ros": of_ros,
        "file_sets": list(parameters),
        "file_turns_lights_on": str(parameters.get("lights.enabled")).lower() in _TRUE,
    }


def main() -> None:
    """For a launch in another Python: the request is JSON, and so is the last line printed."""
    try:
        answer = inspect(**json.loads(sys.argv[1]))
    except ElasticFusionError as error:
        answer = {"error": FrontEnd.ROS.word(error)}
    sys.stdout.write(f"\n{json.dumps(answer)}")


def _read(path: Path) -> tuple[bool, dict[str, Any]]:
    """Whether it is a file of ROS parameters, and not of settings as for `--config`; and those."""
    if "ros__parameters" not in (text := read_text(path, MAX_KB)):
        return False, {"lights.enabled": load_config(path).lights.enabled}
    try:
        leaves = _leaves(yaml.load(text, TextLoader), "")
    except yaml.YAMLError as error:
        raise ConfigError(f"{path} is not YAML: {' '.join(str(error).split())}.") from error
    return True, {name.partition("ros__parameters.")[2]: value for name, value in leaves}


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, f"{name}.{key}")
    else:
        yield name, value


def find_topics(path: str, given: Mapping[str, str], stereo: bool | None) -> dict[str, str]:
    """The launch arguments that name the sensors' topics; those not given are looked for."""
    return _from_its_beginning(path, lambda bag: _find_topics(bag, given, stereo))


def _from_its_beginning(path: str, find: Callable[[Bag], _Found]) -> _Found:
    """The rest of a long bag is looked through only if something is missing."""
    bag = open_bag(path, in_part=True)
    bag.reach(lambda channel: channel.type in READ_TYPES)
    if not bag.is_scanned:
        with suppress(InputError):
            return find(bag)
        bag.scan()
    return find(bag)


def _find_topics(bag: Bag, given: Mapping[str, str], stereo: bool | None) -> dict[str, str]:
    try:
        found = _stereo_topics(bag, given, stereo) or _rgbd_topics(bag, given)
    except InputError as error:
        raise InputError(FrontEnd.ROS.word(error)) from None
    return _with_robot(bag, found, given)


def _find_cameras(bag: Bag, given: Mapping[str, str], cameras: str) -> dict[str, Any]:
    """The same for several: the robot's `topics`, and those of each of the `cameras`."""
    found = {}
    for member in choose_cameras(bag, [ros_name(name.strip()) for name in cameras.split(",")]):
        own = member.topics
        named = _of_pair(own, {}) if isinstance(own, PairTopics) else _of_camera(bag, own, {})
        topics = _with_robot(bag, named, given)
        found[member.name] = {name: topics[name] for name in topics.keys() - ROBOT_INPUTS.keys()}
    return {"cameras": found, "topics": _with_robot(bag, {}, given)}


def _with_robot(bag: Bag, found: dict[str, str | None], given: Mapping[str, str]) -> dict[str, str]:
    """Raises InputError for a topic that the bag lacks."""
    needed, imu = [name for name in found if name != "depth_info_topic"], find_imu(bag)
    found = found | {
        "imu_topic": given.get("imu_topic", imu.name if imu else None),
        "odom_prior_topic": given.get("odom_prior_topic"),
    }
    topics = {name: f"/{topic.lstrip('/')}" for name, topic in found.items() if topic}
    for name in (*needed, *topics):
        if topics.get(name) not in bag.topics:
            raise InputError(
                f"{bag.path} has no topic for {name}:=. Name one of "
                f"{', '.join(sorted(bag.topics))}; "
                "`elasticfusion run` also takes bags without colour or calibration."
            )
    return topics


def _rgbd_topics(bag: Bag, given: Mapping[str, str]) -> dict[str, str | None]:
    return _of_camera(
        bag, find_camera(bag, given.get("rgb_topic"), given.get("depth_topic")), given
    )


def _of_camera(bag: Bag, camera: CameraTopics, given: Mapping[str, str]) -> dict[str, str | None]:
    if (scale := bag.depth_scales.get(camera.depth, 1000)) != 1000:
        raise InputError(f"{bag.path} has {scale:g} depth units a metre: use `elasticfusion run`.")
    return {
        "rgb_topic": camera.rgb,
        "depth_topic": camera.depth,
        "camera_info_topic": given.get("camera_info_topic", camera.camera_info),
        "depth_info_topic": given.get("depth_info_topic", camera.depth_info),
    }


def _stereo_topics(
    bag: Bag, given: Mapping[str, str], stereo: bool | None
) -> dict[str, str | None]:
    """Empty unless stereo is asked for, or nothing is said and the bag has no depth."""
    if "left_topic" in given and "right_topic" in given and stereo:
        pair = pair_of(bag, given["left_topic"], given["right_topic"])
    else:
        left = given.get("left_topic", given.get("rgb_topic"))
        depth = "none" if stereo else given.get("depth_topic")
        if stereo is False or not (found := find_pair(bag, left, depth)):
            return {}
        pair = found
    return _of_pair(pair, given)


def _of_pair(pair: PairTopics, given: Mapping[str, str]) -> dict[str, str | None]:
    return {
        "left_topic": pair.images[0],
        "right_topic": pair.images[1],
        "left_info_topic": given.get("left_info_topic", pair.infos[0]),
        "right_info_topic": given.get("right_info_topic", pair.infos[1]),
    }
