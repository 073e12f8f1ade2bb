# What one frame says about lights. Points and directions are x, y and z in turn.

int64 revision            # counts the moves of the map
Correction[] corrections  # those since the last reflections, in order
float64[3] camera_position

float64[] origins_positions  # of reflected rays
float64[] origins_times_s    # when each was first seen
float64[] directions         # away from the surface

float64[] surface_positions  # a grid over the predicted depth; empty in most frames
float64[] surface_times_s
float64[] greys              # how bright the camera saw each of its points
