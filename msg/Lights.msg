# All the light sources in the map. Each message takes the place of the last.

std_msgs/Header header  # the map's frame
Light[] lights
