"""A stand-in for `sensor_msgs_py`."""
