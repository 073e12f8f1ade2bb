"""Track a live camera in a saved map, and leave the map as it is: `map:=PATH`."""

from elasticfusion_ros.ros.launch.ros_launch import launch_description


def generate_launch_description():
    return launch_description("localization")
