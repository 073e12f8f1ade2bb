# A frame that is worth fusing, at working resolution.

std_msgs/Header header  # the depth image's stamp, and the optical frame

TrackedPose pose
View view
float64[<=1] exposure     # how many times brighter than the map it is, if it was tracked
int64[<=1] surfels_used   # to track it against a sparse map
bool is_given             # whether its pose came from outside, in place of tracking
bool is_late              # it has waited for the network, and needs no prediction

# 16UC1, each sample the bits of a half-precision float: the depth of what was left out since it
# moves, and 0 elsewhere.
Picture moving_m
