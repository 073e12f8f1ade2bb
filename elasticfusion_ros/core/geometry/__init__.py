"""Cameras, rigid transforms and images of surfaces."""
