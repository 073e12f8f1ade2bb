# A light source, as in lights.json. Lengths are in metres.

geometry_msgs/Point position     # the centre of what was seen of its body
geometry_msgs/Point[2] bounds    # the least and the greatest corner of a box round that
geometry_msgs/Vector3 direction  # the mean direction from it to its highlights, of length 1
float64 spread                   # how far those directions stray from their mean, in radians
uint64 votes                     # how many reflected rays reached it
