"""The third stage: it finds loops, and the way back when tracking is lost."""
