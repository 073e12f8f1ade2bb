"""The first stage: from camera images to poses in the `odom` frame."""
