# A loss of tracking that began a new map.

RelativePose before  # the last pose that was known
int64 after          # the first keyframe
float64 radius_m     # how far the camera can have gone
float64[3] coasting  # the shift that it made if it kept its velocity, along its own axes
