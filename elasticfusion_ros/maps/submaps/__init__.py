"""Rigid volumes in a pose graph (Kähler et al., Real-Time Large-Scale Dense 3D Reconstruction)."""
