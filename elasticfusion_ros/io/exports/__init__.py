"""The files in an output folder, and pictures of a map."""
