"""Where the camera was, and how a closure changes that."""
