"""What a robot needs of the map: a level frame, an occupancy grid, paths and frontiers."""
