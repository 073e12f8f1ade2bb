# A surface as one camera sees it, measured or predicted, in the optical frame.

uint32 camera_width
uint32 camera_height
float64 camera_fx
float64 camera_fy
float64 camera_cx
float64 camera_cy

Picture depth  # 16UC1; 0 where there is no surface
float64 depth_step_m
Picture colour

# Five mono8 planes, one below the other: how many pixels each vertex lies to the right of its
# pixel's ray and below it, and its normal's x, y and z. A byte b stands for (b - 128) / steps.
# A lean view has none: `depth` is then `steps` divided by the metres, and gives the normals.
Picture surface
float64 steps
int32[] strays      # the pixels whose vertex lies too far off for that, counted row by row
float32[] stray_xy  # the x of each, then the y of each

Picture masked  # mono8: not 0 where colour is not to be tracked against

# A reading at depth z has the standard deviation noise_near_m + noise_per_m z^2.
float64 noise_near_m
float64 noise_per_m
