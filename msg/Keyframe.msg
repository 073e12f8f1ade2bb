# What the camera measured at one pose of the graph. It never changes.

std_msgs/Header header  # the stamp of its depth image

float64 stamp    # the same, as the recording has it
float64 clock_s  # on the map's clock

uint32 camera_width
uint32 camera_height
float64 camera_fx
float64 camera_fy
float64 camera_cx
float64 camera_cy

Picture depth_m  # 16UC1, each sample the bits of a half-precision float
Picture colour

float64[] features_points     # x, y and z of each corner, in the optical frame
uint8[] features_descriptors  # 32 bytes of ORB for each

# A reading at depth z has the standard deviation noise_near_m + noise_per_m z^2.
float64 noise_near_m
float64 noise_per_m
