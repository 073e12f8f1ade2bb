"""The 3D distance field."""
