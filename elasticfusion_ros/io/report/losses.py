"""Why tracking was lost, in words."""

from collections.abc import Mapping
from typing import Any

from elasticfusion_ros.wording import Option

_CAUSES = {
    "search": "the search for the camera in the loaded map: start in a well-mapped place",
    "no_depth": (
        "too little depth between {min_depth_m:g} and {max_depth_m:g} m: look for a blocked view, "
        f"or check {Option.DEPTH_SCALE}, input.min_depth_m and input.max_depth_m"
    ),
    "gaps": f"long gaps between frames: record at a higher rate, or lower {Option.EVERY}",
    "no_colour": "tracking by depth alone, which needs shapes in view: record colour too",
    "motion": (
        f"fast motion or a bare view: move the camera more slowly, and check {Option.INTRINSICS}"
    ),
}
_LESS_LIKELY_THAN_A_DOUBT = "no_colour", "motion"


def explain_loss(report: Mapping[str, Any]) -> str:
    """The cause and its remedy, as a template. The report's `doubts` are suspect input values."""
    cause = report["loss_cause"]
    if cause in _LESS_LIKELY_THAN_A_DOUBT and report.get("doubts"):
        return f"The likeliest cause is {report['doubts'][0]}"
    return f"The likeliest cause is {_CAUSES[cause].format(**report['settings']['input'])}"
