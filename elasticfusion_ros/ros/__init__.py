"""The ROS 2 nodes: thin wrappers of the stages, and the only code that needs ROS."""
