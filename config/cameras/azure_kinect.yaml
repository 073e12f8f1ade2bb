# azure_kinect_ros_driver, started with fps:=30 color_resolution:=720P depth_mode:=NFOV_UNBINNED
# imu_rate_target:=200. Its defaults, 5 frames a second and an IMU at 1.6 kHz, do not suit.
topics:
  rgb_topic: rgb/image_raw
  depth_topic: depth_to_rgb/image_raw
