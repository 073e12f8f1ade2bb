# From loop_closure to mapping.

std_msgs/Header header  # of the request

int64 ticket     # of the request
int64 keyframes  # how many it holds
Edge[] loops
Attempts[] counts
