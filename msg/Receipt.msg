# `mapping` has taken in the frame of this pose, and needs none before it.
int64 segment
float64 clock_s

# A robot of a fleet spares the network, and publishes its own place in the map, so that it has one
# in an outage too.
bool in_fleet
float64[<=16] map_from_odom  # for that segment; empty if the place is unknown
bool publish_tf
