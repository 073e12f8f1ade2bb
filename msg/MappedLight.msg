# A Light that can follow a Correction.

float64[3] position
float64[6] bounds
float64[3] direction
float64 spread
int64 votes
float64 born_s  # when its body was mapped, on the map's clock
