# From mapping to light_estimation, which answers each before the next is sent.

std_msgs/Header header  # the latest frame's stamp, and the map's frame

int64 ticket
int64[<=1] follows  # the batch before; none starts the voting afresh
Reflections[] reflections
MappedLight[] known  # the home map's lights, as they stand after any loop
