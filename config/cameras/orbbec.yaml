# orbbec_camera, started with depth_registration:=true.
topics:
  rgb_topic: camera/color/image_raw
  depth_topic: camera/depth/image_raw
