# The OAK-D of a TurtleBot 4 in Gazebo. Add use_sim_time:=true.
topics:
  rgb_topic: oakd/rgb/preview/image_raw
  depth_topic: oakd/rgb/preview/depth
# The wheels have the topic and the frame `odom` already.
remappings:
  odom: visual_odom
parameters:
  odom_frame_id: visual_odom
