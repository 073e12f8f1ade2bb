# What odometry made of one frame. Unlike `odom`, it is sent for lost frames too.
# Matrices are row-major, and those of variable length are empty when unknown.

std_msgs/Header header  # the depth image's stamp, and the odometry frame

float64 stamp    # as the recording or the header has it
float64 time_s   # the stamp in seconds
float64 clock_s  # never runs backwards within a segment
int64 segment    # changes when odometry restarts or loses its way
string state     # tracking, degenerate or lost
string loss_cause  # as report.json names it; empty unless the frame is lost
string[] doubts    # what the tracker found wrong with the frame, as the verdict names it

string robot_name               # empty but in a fleet, where `mapping` fills it in
string camera_name              # empty unless there are several
float64[<=16] lead_from_camera  # its mount on the first of them

float64[16] odom_from_camera  # of the optical frame
float64[36] covariance        # translation, then rotation, along the camera's axes
float64[<=36] bridge          # the covariance with which sensors crossed the break before this segment

# Which way is up, as unit vectors in the optical frame.
float64[<=3] upright_gravity  # by the accelerometer
float64[<=3] upright_mount    # as the robot stands
float64 upright_height_m      # of the camera above the robot's base
bool upright_stands           # whether that base is taken to be on the floor

float64[<=16] robot_base_from_camera
float64[<=16] robot_wheels_from_camera
float64[<=9] robot_gyro_from_camera
float64[<=3] robot_up
float64[<=16] robot_outside_from_camera

# The rest is filled on the topic tracked_pose, and not inside other messages.
float64[16] base_from_camera  # the mount on the frame that `odom` and `pose` describe
# The frame at the top of the robot's TF tree, which `map` becomes the parent of. It is not the
# odometry frame when the robot has odometry of its own.
string root_frame_id
float64[16] root_from_camera
