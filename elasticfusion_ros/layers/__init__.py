"""What is derived from the map and follows it: the occupancy grid, distances and lights."""
