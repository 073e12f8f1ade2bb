# azure_kinect_ros_driver, with colour and depth enabled.
topics:
  rgb_topic: rgb/image_raw
  depth_topic: depth_to_rgb/image_raw
