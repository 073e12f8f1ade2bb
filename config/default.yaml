input:
  # Nearer readings are ignored.
  min_depth_m: 0.2  # m
  # Farther readings are ignored.
  max_depth_m: 6.0  # m
  # Images shrink by the whole factor that brings them nearest to a 4:3 image of this width. 0 keeps
  # their full size.
  working_width_px: 320  # px

tracking:
  # Trust in colour beside depth. 0 tracks by geometry alone.
  colour_weight: 1.0  # ratio
  # A frame is lost when less of what it shares with the map agrees with it.
  min_inlier_share: 0.4  # share
  # A frame is lost when less of its image matches the map.
  min_overlap: 0.03  # share
  # How long lost odometry tries its old view before it starts afresh.
  patience_s: 0.3  # s

mapping:
  # Least time between fused frames. 0 fuses every frame.
  fuse_interval_s: 0.055  # s
  # Confidence from which a surfel is predicted and exported. A view adds 1 at the image's centre
  # and 0.25 in a corner.
  stable_confidence: 2.0  # views
  # An unstable surfel that goes unseen for this long is removed.
  unstable_lifetime_s: 1.0  # s
  # A surfel that goes unseen for this long leaves tracking and fusion.
  active_window_s: 10.0  # s

compute:
  # 0 takes one per core, up to four. The result is the same for any number.
  threads: 0  # threads
