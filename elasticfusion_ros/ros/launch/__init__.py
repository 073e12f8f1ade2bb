"""What the launch files use, and the launcher for installations without ROS 2's own.

`ros2 launch` runs in the system's Python, so all but `preflight` import only PyYAML.
"""
