"""Keyframes and the edges between them: the one store of poses."""
