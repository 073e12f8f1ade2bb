input:
  # Nearer readings are ignored.
  min_depth_m: 0.2  # m
  # Farther readings are ignored.
  max_depth_m: 6.0  # m
  # Images shrink by the whole factor that brings them nearest to a 4:3 image of this width. 0 keeps
  # their full size.
  working_width_px: 320  # px
  # An image that is white where pixels are to be ignored, and black elsewhere.
  mask: ''  # path

tracking:
  # Trust in colour beside depth. 0 tracks by geometry alone.
  colour_weight: 1.0  # ratio
  # A frame is lost when less of what it shares with the map agrees with it.
  min_inlier_share: 0.4  # share
  # A frame is lost when less of its image matches the map.
  min_overlap: 0.03  # share
  # After this long without a pose, odometry starts afresh: in a new map, unless the wheels or a
  # gyro bridge the gap.
  patience_s: 0.3  # s

mapping:
  # The kind of a new map: surfels, tsdf, submaps or directional.
  model: surfels  # name
  # Least time between fused frames, of all cameras together. 0 fuses every frame.
  fuse_interval_s: 0.09  # s
  # Confidence from which a surfel is predicted and exported. A view adds 1 at the image's centre
  # and 0.25 in a corner.
  stable_confidence: 2.0  # views
  # An unstable surfel that goes unseen for this long is removed.
  unstable_lifetime_s: 1.0  # s
  # A surfel that goes unseen for this long leaves tracking and fusion, unless its keyframe is near
  # in the graph.
  active_window_s: 10.0  # s
  # How much of the map stays in memory. What has gone unused for longest is paged to disk. The
  # result is the same for any amount.
  memory_mb: 128.0  # MB
  # Turn a new map so that z is up, and put its floor at z = 0.
  level: true  # switch
  # Roughly which axis is up, for levelling: of the first image, where x is right, y down and z
  # ahead, or of the world of given poses.
  up: auto  # axis

volume:
  # The side of a voxel. Half of it takes four times the memory.
  voxel_m: 0.01  # m
  # A voxel remembers this many views from 1 m, or four times as many from 2 m. With less, the map
  # follows a change sooner and is noisier.
  max_weight: 32.0  # views
  # The most that voxels may take: then tsdf stops growing, and submaps pages even what is in view.
  # 0 is a quarter of the machine's memory, and lets tsdf go on growing on disk.
  memory_mb: 0.0  # MB
  # Where a map of any model is paged to; /var/tmp if empty.
  swap_folder: ''  # path
  # A new submap starts when less of the view falls on the core of the current one.
  core_share: 0.6  # share

directional:
  # How many are sampled after each fused frame.
  samples_per_frame: 2000  # surfels
  # The same seed gives the same map.
  seed: 0  # number
  # Tracking takes more surfels until the pose's entropy is this low. Each 4.2 less halves its
  # standard deviations, and takes at least four times as many.
  max_entropy_nats: -40.0  # nats
  # Tracking takes no more than this.
  max_tracked_surfels: 1000  # surfels

loops:
  # Close loops, and hold the map to its floor and walls. Maps merge either way.
  enabled: true  # switch
  # Time between searches for a loop.
  interval_s: 0.3  # s
  # How much of the image must match the old surface.
  min_overlap: 0.15  # share
  # How much of what both views cover must agree; without colour, at least 0.85.
  min_inlier_share: 0.6  # share
  # The largest root mean square gap between matched surfaces 2 m away.
  max_residual_m: 0.03  # m
  # The largest standard deviation of the matched position.
  max_uncertainty_m: 0.01  # m
  # With less correlation between their intensities, two views must prove a match by shape.
  min_correlation: 0.85  # ratio
  # A correction of more than 0.3 m plus this share of the shortest way between the two places in
  # the graph is taken for a look-alike place.
  max_drift: 0.08  # share
  # The most that closing a seam may stretch any part of the exported surface.
  max_strain: 0.05  # share
  # No longer used: a view becomes a keyframe by its distance from the others.
  keyframe_dissimilarity: 0.3  # share
  # How many views must agree before a large correction or a merge.
  relocalisation_views: 3  # views

grid:
  # The side of a cell.
  resolution_m: 0.05  # m
  # Anything lower counts as floor.
  min_height_m: 0.08  # m
  # Anything higher does not block: set it just above the robot.
  max_height_m: 1.5  # m
  # Farther readings are not drawn.
  range_m: 3.5  # m

distances:
  # The side of a voxel.
  voxel_m: 0.05  # m
  # A greater distance is given as this.
  max_m: 2.0  # m

lights:
  # Find light sources, and keep highlights out of the map and of tracking.
  enabled: false  # switch
  # How far a light may be from its reflection.
  reach_m: 4.0  # m
  # How many reflected rays must meet in one voxel of a light.
  min_votes: 8.0  # rays
  # How bright a light's body must look, of 255.
  min_brightness: 220.0  # grey
  # Colour is not tracked where a mirror would show something this near to a light. 0 masks nothing.
  mask_angle_deg: 35.0  # deg

compute:
  # cpu; opengl, which predicts on a GPU; cuda, which also tracks there; or auto, which takes a GPU
  # only if it passes a check and is faster.
  backend: auto  # name
  # 0 takes one per core, up to four. The result is the same for any number.
  threads: 0  # threads
