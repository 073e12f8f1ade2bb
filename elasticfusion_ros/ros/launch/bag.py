"""Which of a bag's topics a replay needs. It needs no ROS."""

from collections.abc import Mapping

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.bags import find_camera, open_bag
from elasticfusion_ros.io.sources.bags.robot import find_imu
from elasticfusion_ros.wording import FrontEnd


def find_topics(path: str, given: Mapping[str, str]) -> dict[str, str]:
    """The launch arguments that name the sensors' topics; those not given are looked for."""
    bag = open_bag(path)
    try:
        camera = find_camera(bag, given.get("rgb_topic"), given.get("depth_topic"))
    except InputError as error:
        raise InputError(FrontEnd.ROS.word(error)) from None
    if (scale := bag.depth_scales.get(camera.depth, 1000)) != 1000:
        raise InputError(f"{path} has {scale:g} depth units a metre: use `elasticfusion run`.")
    imu = find_imu(bag)
    found = {
        "rgb_topic": camera.rgb,
        "depth_topic": camera.depth,
        "camera_info_topic": given.get("camera_info_topic", camera.camera_info),
        "depth_info_topic": given.get("depth_info_topic", camera.depth_info),
        "imu_topic": given.get("imu_topic", imu.name if imu else None),
    }
    topics = {name: f"/{topic.lstrip('/')}" for name, topic in found.items() if topic}
    for name in ("rgb_topic", "camera_info_topic", *topics):
        if topics.get(name) not in bag.topics:
            raise InputError(
                f"{path} has no topic for {name}:=. Name one of {', '.join(sorted(bag.topics))}; "
                "`elasticfusion run` also takes bags without colour or calibration."
            )
    return topics
