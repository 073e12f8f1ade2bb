# From light_estimation to mapping.

std_msgs/Header header  # of the batch

int64 ticket  # of the batch
bool counted  # false if it lacks the votes that the batch follows

bool has_found
int64 found_revision  # of the map that they were found in
MappedLight[] found_lights
