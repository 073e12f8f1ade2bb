"""Recordings on disk: one reader per format, and the text and image files that they share."""

from elasticfusion_ros.recordings.poses import read_trajectory
from elasticfusion_ros.recordings.recording import Recording, open_recording

__all__ = ["Recording", "open_recording", "read_trajectory"]
