# What odometry made of one frame. Unlike `odom`, it is sent for lost frames too.

std_msgs/Header header  # the depth image's stamp, and the odometry frame

string state     # tracking, degenerate or lost
int64 segment    # changes when odometry restarts or loses its way
float64 clock_s  # never runs backwards within a segment
string loss_cause  # as report.json names it; empty unless the frame is lost

float64[16] odom_from_camera  # of the optical frame; row-major
float64[36] covariance        # translation, then rotation, along the camera's axes
float64[16] base_from_camera  # the mount on the frame that `odom` and `pose` describe

# The frame at the top of the robot's TF tree, which `map` becomes the parent of. It is not the
# odometry frame when the robot has odometry of its own.
string root_frame_id
float64[16] root_from_camera
