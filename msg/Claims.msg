# Where explorers are, and which frontiers they are making for.

int64 map  # that the robots are in. It changes with the frame, as at a merge

geometry_msgs/Point[] places
geometry_msgs/Point[] goals
