"""Where a robot should go next: frontiers and paths on the occupancy grid."""
