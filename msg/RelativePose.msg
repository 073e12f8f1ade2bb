# The camera's pose, relative to a keyframe.

int64 keyframe
float64[16] keyframe_from_camera  # row-major
