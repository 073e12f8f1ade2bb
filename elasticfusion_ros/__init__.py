"""Dense RGB-D SLAM on a CPU."""
