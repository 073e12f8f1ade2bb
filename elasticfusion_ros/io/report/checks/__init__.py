"""Checks of a finished map against its own keyframes, which need no ground truth."""
