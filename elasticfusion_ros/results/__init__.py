"""What a run leaves behind: files, errors against ground truth, and pictures."""
