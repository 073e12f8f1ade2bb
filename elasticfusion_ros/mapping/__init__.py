"""The second stage: it owns the map and `map_from_odom`."""
