# A pose of the camera, and what is known of its place.

TrackedPose pose
RelativePose[<=1] own     # none for a camera that only localises
Expectation[<=1] hint     # from initialpose
Expectation[<=1] strayed  # where a localising camera last knew itself to be
bool is_first             # whether the session has never started a new map, or lost a known place
float64 travelled_m       # in this session
