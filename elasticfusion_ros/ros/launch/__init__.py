"""What a launch starts, and the two launchers that start it."""
