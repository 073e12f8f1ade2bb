# A rigid move for each keyframe, which all that it owns must make too.

std_msgs/Header header  # of the message that brings it

# Time in stretches, on the map's clock. What was first seen in one belongs to its keyframe.
float32[] ownership_starts_s
int32[] ownership_owners

float64[] new_from_old  # 16 numbers for each keyframe, row-major
