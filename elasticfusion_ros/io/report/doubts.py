"""What the tracker found wrong with single frames, as findings about the run."""

from collections.abc import Mapping, Sequence

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.wording import Option

HANDFUL, _NOTABLE_SHARE = 5, 0.03  # a finding takes more frames than both
MOUNT_REMEDY = "`elasticfusion refine` corrects the map, and reports the mount to put into TF."
_MESSAGES = {
    Cause.DARK: (
        "the colour was too dark to use, so the pose rested on depth alone: add light, lengthen "
        "the exposure, or track by the infrared image."
    ),
    Cause.PROJECTOR: (
        "a pattern that is fixed to the camera, such as a projector's dots, was found and "
        "filtered out: track by the colour image, or switch the projector off."
    ),
    Cause.SELF_VIEW: (
        "something that moves with the camera, such as the robot's own body, was found and left "
        f"out: cover it with {Option.MASK}, or turn the camera away from it."
    ),
    Cause.ODOMETRY: (
        "the wheels or the outside odometry disagreed with the camera, and were set aside: check "
        "the mount, and that the poses are the optical frame's, in metres, on the camera's clock."
    ),
    Cause.MOUNT: (
        f"a camera's motion disagreed with the others', so its mount may be wrong: {MOUNT_REMEDY}"
    ),
    Cause.COLOUR_FIT: (
        "colour did not fit depth, so it was registered from the images or lost its weight: "
        "record depth that is registered to colour, and colour that keeps step with it."
    ),
}


def doubt_findings(stamps: Mapping[str, Sequence[float]], frames: int) -> list[Finding]:
    """`stamps` are those of the doubted frames, by cause."""
    return [
        Finding(cause.value, f"In {len(own)} of {frames} frames {message}", tuple(own))
        for cause, message in _MESSAGES.items()
        if len(own := stamps.get(cause.value, ())) > max(HANDFUL, _NOTABLE_SHARE * frames)
    ]
