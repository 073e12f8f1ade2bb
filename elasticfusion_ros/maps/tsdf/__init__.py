"""Truncated signed distance volumes (Newcombe et al., KinectFusion), in hashed blocks."""
