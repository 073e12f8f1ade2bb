# An image without padding, in little-endian order.

uint8 RAW=0
uint8 PNG=1
uint8 JPEG=2

uint32 width
uint32 height
string encoding  # as in sensor_msgs/Image: rgb8, mono8, 16UC1 or 32FC1. Empty if there is no image
uint8 compression
uint8[] data
