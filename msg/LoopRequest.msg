# From mapping to loop_closure, which answers each before the next is sent.

std_msgs/Header header  # the latest frame's stamp, and the map's frame

int64 ticket
int64 atlas  # a number that no other set of maps has
int64 first  # the index of the first of these keyframes
Keyframe[] keyframes     # those that loop_closure lacks
Snapshot[<=1] snapshot   # none while it is too far behind to search
bool closes_loops        # false if only merges and a localising camera are looked for
