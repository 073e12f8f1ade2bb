# Where explorers are, and which frontiers they are making for.

std_msgs/Header header

int64 map  # from `mapping`: the map that the robot is in. A merge may change it, and its frame

geometry_msgs/Point[] places
geometry_msgs/Point[] goals
