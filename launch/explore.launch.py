"""Explore a simulated flat; or a real one, with `robot:=real` and Nav2."""

from elasticfusion_ros.ros.launch.ros_launch import launch_description


def generate_launch_description():
    return launch_description("explore")
