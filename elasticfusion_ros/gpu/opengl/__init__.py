"""Prediction with OpenGL 3.3, with no window."""
