"""What blocks a robot in one depth image."""
