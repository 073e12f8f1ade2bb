# The graph as the camera sees it, and what is to be searched for.

# For each keyframe:
float64[] poses    # 16 numbers, row-major: its pose in its map
int64[] maps       # the number of its map
float64[] slack_m  # how far from the camera it is in the graph
uint8[] levelled   # 1 if its map stands on its floor

Break[] breaks  # between maps that are still apart

# A measured view to be recognised.
bool has_probe
Query probe_query
Keyframe probe_keyframe
string probe_kind  # what recognising it in another map would be: see Edge

# The active and the inactive model from one pose, to be aligned.
bool has_views
Query views_query
View views_active
View views_inactive
RelativePose views_old  # by the keyframe that owns most of the inactive one
