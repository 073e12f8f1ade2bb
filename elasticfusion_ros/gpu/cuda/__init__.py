"""Tracking with CUDA, through CuPy."""
