# A verified loop: one pose of the camera, as an old keyframe has it and as its own has it.
# It becomes an edge of the graph between the two.

std_msgs/Header header  # the stamp of that pose

TrackedPose pose
RelativePose old
RelativePose[<=1] own    # none for a camera that only localises
float64[36] information  # translation, then rotation, along the camera's axes; it may lack rank
string kind              # local, global, relocalisation or join
int64 support            # how many views agree on it
