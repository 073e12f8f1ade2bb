# Near where the camera should have been at one pose of odometry.

RelativePose where
float64[16] odom_from_camera  # row-major
float64 radius_m
