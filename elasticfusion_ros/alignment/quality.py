"""Whether an alignment can be believed."""

from elasticfusion_ros.alignment.aligner import Alignment


def is_good(found: Alignment) -> bool:
    """Whether most of what the views share agrees."""
    return found.inlier_share >= 0.7
