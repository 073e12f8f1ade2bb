# Nav2 (Jazzy) on this package's `map`, for a robot with a depth camera and no lidar. Put these
# sections in the place of those of the same names in a copy of nav2_bringup's nav2_params.yaml,
# and set your robot's radius. docs/navigation.md has the steps.
controller_server:
  ros__parameters:
    controller_frequency: 20.0
    controller_plugins: [FollowPath]
    goal_checker_plugins: [goal_checker]
    progress_checker_plugins: [progress_checker]
    # It turns on the spot and never reverses, so the camera sees where the robot goes.
    FollowPath:
      plugin: nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController
      desired_linear_vel: 0.25
      use_rotate_to_heading: true
      rotate_to_heading_angular_vel: 0.8
      allow_reversing: false
      transform_tolerance: 0.5
    # Within the 0.3 m and 0.35 rad at which the explorer counts a goal as reached.
    goal_checker:
      plugin: nav2_controller::SimpleGoalChecker
      xy_goal_tolerance: 0.15
      yaw_goal_tolerance: 0.2
    progress_checker:
      plugin: nav2_controller::SimpleProgressChecker
      required_movement_radius: 0.2
      movement_time_allowance: 15.0

planner_server:
  ros__parameters:
    planner_plugins: [GridBased]
    GridBased:
      plugin: nav2_navfn_planner::NavfnPlanner
      tolerance: 0.15
      allow_unknown: true  # the camera cannot see the floor where the robot starts

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      robot_radius: 0.2
      resolution: 0.05
      update_frequency: 2.0
      track_unknown_space: true
      # A window of its own: the first grids are too small to hold the robot.
      rolling_window: true
      width: 40
      height: 40
      plugins: [grid, inflation]
      grid:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.5

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      robot_radius: 0.2
      resolution: 0.05
      update_frequency: 5.0
      rolling_window: true
      width: 4
      height: 4
      # `map` is a second or two old. Among people, add an obstacle layer on a live sensor.
      plugins: [grid, inflation]
      grid:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.5
