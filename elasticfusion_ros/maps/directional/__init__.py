"""A sparse map, segmented by direction (Straub et al., Direction-Aware Semi-Dense SLAM)."""
