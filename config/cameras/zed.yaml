# zed_wrapper 5.1 or newer, started with publish_tf:=false: it would publish map -> odom too.
# For older releases add rgb_topic:=zed/zed_node/rgb/image_rect_color.
topics:
  rgb_topic: zed/zed_node/rgb/color/rect/image
  depth_topic: zed/zed_node/depth/depth_registered
