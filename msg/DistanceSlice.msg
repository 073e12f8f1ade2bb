# A horizontal cut through the distance field, laid out as an OccupancyGrid is.

std_msgs/Header header

float32 resolution_m
uint32 width
uint32 height
geometry_msgs/Point origin  # the first cell's lowest corner in x and y, and the height of the cut
float32[] distances_m       # row by row; NaN where unknown
