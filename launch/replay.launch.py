"""Map a bag: `bag:=PATH`."""

from elasticfusion_ros.ros.launch.ros_launch import launch_description


def generate_launch_description():
    return launch_description("replay")
