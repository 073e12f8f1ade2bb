"""Recordings on disk: one reader per format, and the text and image files that they share."""

from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.recording import Recording, open_recording

__all__ = ["Recording", "open_recording", "read_trajectory"]
