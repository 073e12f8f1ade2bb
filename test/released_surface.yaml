# What release 0.1.0 (commit a398ee9) offers. Never take anything out of this file.

# Names in elasticfusion_ros. A default of ... is one that has no literal.
signatures:
  Camera: (*, width, height, fx, fy, cx, cy)
  Frame:
    (*, stamp, camera, depth, colour=None, depth_scale=None, colour_stamp=None, stamp_unit_s=1.0,
    robot=None)
  RobotReadings:
    (*, base_from_camera=None, wheels_from_camera=None, gyro_from_camera=None, up=None)
  Slam: (config=None, *, load=None, localize=False)
  open_recording:
    (path, *, intrinsics=None, calibration=None, depth_scale=None, rgb_topic=None, depth_topic=None,
    swap_red_blue=False, start=0, max_frames=None, every=1)
  settings.load_config: (file=None, *, preset='default', assignments=())
  Slam.process: (self, frame, pose=None)
  Slam.trajectory: (self)
  Slam.cloud: (self)
  Slam.mesh: (self)
  Slam.grid: (self)
  Slam.lights: (self)
  Slam.directions: (self)
  Slam.moving_mask: (self)
  Slam.report: (self)
  Slam.export: (self, folder, extra_report=None, *, grid=False, mesh=False, ground_truth=None)
  Slam.save: (self, path)
  simulation.Mover: (shapes, world_from_body)
  simulation.Scenario: (description, scene, poses, sensor=...)
  simulation.Scene: (shapes, lights=(), movers=())
  simulation.Sensor:
    (*, min_range_m=0.4, max_range_m=5.0, disparity_step_px=0.125, disparity_noise_px=0.06,
    max_incidence_deg=80.0, depth_scale_error=0.0, depth_bowl_per_m=0.0, depth_tilt_per_m=0.0,
    lens_blur_px=0.6, shutter_s=0.01, auto_exposure=0.4, colour_noise=2.0, colour_offset_m=(0.0,
    0.0, 0.0), colour_focal_error=0.0, covered_s=())
  simulation.Shape:
    (kind, world_from_shape, half_size_m, paint, front=None, top=None, design=None, gloss=...,
    glow=0.0)
  simulation.Simulation: (scene, poses, *, seed=0, width=640, sensor=None)
  simulation.box: (x, y, z, paint, *, front=None, top=None)
  simulation.camera_pose: (x, y, z, yaw_deg=0, pitch_deg=0, roll_deg=0)
  simulation.cylinder: (x, y, z, radius_m, paint)
  simulation.place: (shapes, x=0, y=0, z=0, yaw_deg=0, tilt_deg=0)
  simulation.simulate: (name, *, seed=0, width=640, sensor=None)
  simulation.sphere: (x, y, z, radius_m, paint)
  simulation.Sensor.ideal: (**changes)
  simulation.Simulation.frame: (self, index)
  simulation.Simulation.render: (self, world_from_camera, time_s, twist_per_s=None)
  simulation.Scene.distance: (self, points)
  simulation.paths.hand_held: (waypoints, seed)
  simulation.furniture.sofa: (seats, colour)
  simulation.furniture.table: (width_m, depth_m, height_m, paint=...)
  simulation.furniture.chair: ()
  simulation.furniture.bookcase: (width_m, shelves, paint=...)
  simulation.furniture.cabinet: (doors, height_m, paint=...)
  simulation.furniture.picture: (width_m, height_m, z=1.45, art=...)
  simulation.furniture.noticeboard: (width_m)
  simulation.furniture.door: (paint=...)
  simulation.furniture.window: ()
  simulation.furniture.plant: ()
  simulation.furniture.standard_lamp: ()
  simulation.furniture.screen: (width_m, z)
  simulation.furniture.ornaments: (z)
  simulation.furniture.desk: ()
  simulation.furniture.cartons: ()
  simulation.furniture.rug: (width_m, depth_m)

constants:
  Config ElasticFusionError Tracking TrackingState.TRACKING TrackingState.DEGENERATE
  TrackingState.LOST simulation.paints.BARE simulation.paints.COLLAGE

scenes:
  room attic wall passer-by corridor eight back-and-forth twins satin glossy polished matte glare

# Of what the API gives back.
attributes:
  slam: surfel_count
  tracking: stamp state pose covariance
  trajectory: stamps poses
  cloud: positions normals colours radii confidences to_open3d
  mesh: vertices colours triangles
  grid: cells resolution_m origin_m
  direction: direction concentration surfels
  light: position bounds direction spread votes
  directional_cloud: segments sigmas
  recording: camera ground_truth skipped
  frame: stamp camera depth colour robot
  simulation: camera ground_truth scene
  scene: lamps
  scenario: sensor

# Arguments in their order, then the flags. :N is the number of values, unless that is 1.
commands:
  demo:
    --output -o --scene --max-frames --mesh:0 --grid:0 --view:0 --model --preset --config --set
    --no-loops:0 --lights:0 --backend --threads
  run:
    <path> --output -o --intrinsics:4 --calibration --depth-scale --rgb-topic --depth-topic
    --swap-red-blue:0 --start --max-frames --every --poses --load --localize:0 --mesh:0 --grid:0
    --view:0 --model --preset --config --set --no-loops:0 --lights:0 --backend --threads
  evaluate: <result> <ground_truth>
  simulate: <scene> --output -o --seed --width --max-frames --format
  view: <path>
  augment:
    <path> --output -o --at:3 --height --intrinsics:4 --calibration --depth-scale --rgb-topic
    --depth-topic --swap-red-blue:0 --start --max-frames --every --config --set
  launch: <name> <assignments> --show-args:0
  config: --preset --config --set

# With values that must still be accepted. The defaults may change.
settings:
  input: {min_depth_m: 0.2, max_depth_m: 6.0, working_width_px: 320}
  tracking: {colour_weight: 1.0, min_inlier_share: 0.4, min_overlap: 0.03, patience_s: 0.3}
  mapping: {model: surfels, fuse_interval_s: 0.09, stable_confidence: 2.0, unstable_lifetime_s: 1.0,
    active_window_s: 10.0, level: true}
  volume: {voxel_m: 0.01, max_weight: 32.0, memory_mb: 0.0, swap_folder: '', core_share: 0.6}
  directional: {samples_per_frame: 2000, seed: 0, max_entropy_nats: -40.0, max_tracked_surfels: 1000}
  loops: {enabled: true, interval_s: 0.3, min_overlap: 0.15, min_inlier_share: 0.6,
    max_residual_m: 0.03, max_uncertainty_m: 0.01, min_correlation: 0.85, max_drift: 0.08,
    max_strain: 0.05, keyframe_dissimilarity: 0.3, relocalisation_views: 3}
  grid: {resolution_m: 0.05, min_height_m: 0.08, max_height_m: 1.5, range_m: 3.5}
  lights: {enabled: false, reach_m: 4.0, min_votes: 8.0, min_brightness: 220.0, mask_angle_deg: 35.0}
  compute: {backend: auto, threads: 0}
presets: default fine
backends: auto cpu opengl cuda

report:
  any:
    frames tracked surfels degenerate local_loops global_loops relocalisations closures joined
    level.source level.floor backend threads working_size model volume lights
    search_frames grid_has_floor loss_cause skipped without_pose stage_ms peak_memory_mb evaluation
    input interrupted settings frame_ms.mean frame_ms.median frame_ms.p99 frame_ms.max
    backend_jobs.tracking.backend backend_jobs.tracking.device backend_jobs.tracking.reason
    backend_jobs.prediction.backend backend_jobs.prediction.device backend_jobs.prediction.reason
  surfels:
    lights.found lights.rays closures.kind closures.stamp closures.partner_stamp
    closures.correction_m closures.correction_deg closures.deformed
    evaluation.poses evaluation.ate_rmse_m evaluation.ate_mean_m evaluation.ate_median_m
    evaluation.ate_max_m evaluation.rpe_rmse_m evaluation.rpe_rmse_deg loops.local.attempts
    loops.local.accepted loops.local.refused loops.global.attempts loops.global.accepted
    loops.global.refused loops.relocalisation.attempts loops.relocalisation.accepted
    loops.relocalisation.refused loops.join.attempts loops.join.accepted loops.join.refused
  tsdf: volume.voxel_m volume.volumes volume.blocks volume.memory_mb volume.halt
  submaps:
    volume.links volume.attempts.proven volume.attempts.dismissed volume.swapped_out
    volume.swapped_in
  directional: directional.directions directional.median_tracked_surfels directional.memory_mb
files: trajectory.txt map.ply map.efmap report.json report.html grid.yaml grid.pgm mesh.ply

# The size of the cloud of each file in saved_maps/, and its means.
maps:
  surfels:
    file: version_1.efmap
    points: 7268
    means:
      positions: [2.286423, -0.400681, 0.067784]
      normals: [-0.723267, 0.106312, 0.076774]
      colours: [122.262933, 126.630022, 121.534397]
      radii: 0.056753
      confidences: 20.44001
  tsdf:
    file: version_1_tsdf.efmap
    points: 329
    means:
      positions: [0.130224, 1.97021, 0.749915]
      normals: [-0.01153, -0.620487, 0.38983]
      colours: [106.741641, 118.170213, 119.091185]
      radii: 0.15
      confidences: 0.371937
  submaps:
    file: version_1_submaps.efmap
    points: 1576
    means:
      positions: [1.790824, 0.663874, 0.720928]
      normals: [-0.386645, -0.145842, 0.297389]
      colours: [125.394036, 114.115482, 98.275381]
      radii: 0.15
      confidences: 0.95919
  directional:
    file: version_1_directional.efmap
    points: 68
    means:
      positions: [0.094063, 1.97812, 0.910034]
      normals: [-0.014852, -0.78877, 0.235638]
      colours: [126.205882, 126.867647, 118.794118]
      radii: 0.183935
      confidences: 3.25

# Their arguments, with the defaults.
launches:
  slam: use_sim_time:=false own_tf:=false
  localization: use_sim_time:=false own_tf:=false
  explore: use_sim_time own_tf:=true robot:=simulated seed
  replay: use_sim_time:=true bag rate:=1.0 loop:=false localize:=false
arguments_of_every_launch:
  camera rgb_topic depth_topic camera_info_topic depth_info_topic imu_topic odom_topic frame_id
  params_file namespace lights model backend rviz:=false single_process:=false nodes compress map
  output mesh:=false
cameras: azure_kinect orbbec realsense turtlebot4 zed
executables: odometry mapping loop_closure light_estimation slam player explorer simulated_robot

interfaces:
  msg/Light.msg:
    - geometry_msgs/Point position, geometry_msgs/Point[2] bounds, geometry_msgs/Vector3 direction,
      float64 spread, uint64 votes
  msg/Lights.msg:
    - std_msgs/Header header, Light[] lights
  srv/LoadMap.srv:
    - string path
    - bool success, string message
  srv/SaveMap.srv:
    - string path
    - bool success, string message

# Parameters are given with their defaults. The first four nodes also have every setting, and these:
stage_parameters: {preset: default, config_file: "", map_frame_id: map, compress: false}
nodes:
  odometry:
    subscribes:
      rgb/image: sensor_msgs/msg/Image
      depth/image: sensor_msgs/msg/Image
      rgb/camera_info: sensor_msgs/msg/CameraInfo
      depth/camera_info: sensor_msgs/msg/CameraInfo
      imu: sensor_msgs/msg/Imu
      /tf: tf2_msgs/msg/TFMessage
      /tf_static: tf2_msgs/msg/TFMessage
    publishes:
      odom: nav_msgs/msg/Odometry
      moving_mask: sensor_msgs/msg/Image
      /tf: tf2_msgs/msg/TFMessage
      /diagnostics: diagnostic_msgs/msg/DiagnosticArray
    serves:
      odometry/reset_odom: std_srvs/srv/Empty
    parameters: {frame_id: base_link, odom_frame_id: odom, publish_tf: true, wait_for_transform: 0.3,
      max_stamp_gap_s: 0.05, depth_scale: 0.0, depth_registered: false}
  mapping:
    subscribes:
      initialpose: geometry_msgs/msg/PoseWithCovarianceStamped
    publishes:
      pose: geometry_msgs/msg/PoseWithCovarianceStamped
      path: nav_msgs/msg/Path
      cloud_map: sensor_msgs/msg/PointCloud2
      cloud_segments: sensor_msgs/msg/PointCloud2
      map: nav_msgs/msg/OccupancyGrid
      deformation_graph: visualization_msgs/msg/MarkerArray
      /tf: tf2_msgs/msg/TFMessage
      /diagnostics: diagnostic_msgs/msg/DiagnosticArray
    serves:
      mapping/reset: std_srvs/srv/Empty
      mapping/pause: std_srvs/srv/Empty
      mapping/resume: std_srvs/srv/Empty
      mapping/set_mode_localization: std_srvs/srv/Empty
      mapping/set_mode_mapping: std_srvs/srv/Empty
      mapping/save_map: elasticfusion_ros/srv/SaveMap
      mapping/load_map: elasticfusion_ros/srv/LoadMap
    parameters: {map: "", localize: false, output: "", mesh: false, publish_map_tf: true,
      cloud_max_points: 300000, autosave_interval_s: 120.0}
  loop_closure:
    publishes:
      /diagnostics: diagnostic_msgs/msg/DiagnosticArray
  light_estimation:
    publishes:
      lights: elasticfusion_ros/msg/Lights
      light_markers: visualization_msgs/msg/MarkerArray
      /diagnostics: diagnostic_msgs/msg/DiagnosticArray
  explorer:
    subscribes:
      map: nav_msgs/msg/OccupancyGrid
      pose: geometry_msgs/msg/PoseWithCovarianceStamped
    publishes:
      goal_pose: geometry_msgs/msg/PoseStamped
      frontiers: visualization_msgs/msg/MarkerArray
      exploration_done: std_msgs/msg/Bool
    parameters: {robot_radius: 0.2, blind_radius: 0.8, progress_timeout: 15.0, exit_when_done: false}
  simulated_robot:
    subscribes:
      goal_pose: geometry_msgs/msg/PoseStamped
      map: nav_msgs/msg/OccupancyGrid
      pose: geometry_msgs/msg/PoseWithCovarianceStamped
    publishes:
      rgb/image: sensor_msgs/msg/Image
      depth/image: sensor_msgs/msg/Image
      rgb/camera_info: sensor_msgs/msg/CameraInfo
      imu: sensor_msgs/msg/Imu
      ground_truth: geometry_msgs/msg/PoseStamped
      /tf: tf2_msgs/msg/TFMessage
      /tf_static: tf2_msgs/msg/TFMessage
      /clock: rosgraph_msgs/msg/Clock
    parameters: {seed: 0, image_width: 320, frame_rate: 15.0}
latched:
  path cloud_map cloud_segments map deformation_graph lights light_markers frontiers
  exploration_done
