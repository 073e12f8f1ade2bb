# Nav2 (Jazzy) on this package's `map` and `obstacles`, for a robot with a depth camera and no lidar.
# Put these sections in the place of those of the same names in a copy of nav2_bringup's
# nav2_params.yaml, and set your robot's radius. docs/navigation.md has the steps.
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
      update_frequency: 10.0
      rolling_window: true
      width: 4
      height: 4
      # The grid remembers what is out of view, but is a second or two old and holds no people.
      plugins: [grid, obstacles, inflation]
      obstacles:
        plugin: nav2_costmap_2d::ObstacleLayer
        # The clouds hold only what blocks. Limits on z in odom would cut them on a ramp.
        min_obstacle_height: -100.0
        max_obstacle_height: 100.0
        observation_sources: marks rays
        marks:
          topic: /obstacles
          data_type: PointCloud2
          marking: true
          clearing: false
          min_obstacle_height: -100.0
          max_obstacle_height: 100.0
          obstacle_max_range: 3.0  # less than grid.range_m, so that rays reach every mark
          observation_persistence: 0.0  # 0.3 with several cameras
        rays:
          topic: /obstacles_clearing
          data_type: PointCloud2
          marking: false
          clearing: true
          min_obstacle_height: -100.0
          max_obstacle_height: 100.0
          raytrace_min_range: 0.8  # where the camera first sees the floor
          raytrace_max_range: 3.5
          observation_persistence: 0.0  # likewise
      grid:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      inflation:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.5
