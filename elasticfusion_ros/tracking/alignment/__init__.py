"""Dense alignment of two views, shared by tracking and loop closure."""
