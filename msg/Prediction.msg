# The active map as seen from a tracked frame's pose.

std_msgs/Header header  # of that frame

TrackedPose pose
View view

# A sparse map's surfels, which are tracked in place of the view, in this order.
bool has_surfels
float32[] surfels_points   # every x, then every y, then every z
float32[] surfels_normals  # the same
Picture surfels_greys      # 32FC1: a row for each level of the pyramid, a column for each surfel
float32[] surfels_variances_m2  # along the normal
float64 surfels_coverage   # the share of the image that they were chosen from
