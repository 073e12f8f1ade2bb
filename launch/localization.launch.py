"""Track a live camera in a saved map, and leave the map as it is: `map:=PATH`."""

from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription

from elasticfusion_ros.ros.launch.suite import shared_file


def generate_launch_description():
    slam = IncludeLaunchDescription(
        shared_file("launch/slam.launch.py"), launch_arguments=[("localization", "true")]
    )
    return LaunchDescription([GroupAction([slam])])
