# The occupancy grid for a robot of a fleet, whose `odometry` publishes it as `map`.

std_msgs/Header header

float64 resolution_m
float64[2] origin_m
Picture cells  # mono8: each cell's signed byte
