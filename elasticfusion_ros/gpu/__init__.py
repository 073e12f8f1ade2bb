"""Tracking and prediction on a GPU, and the choice between that and the CPU."""
