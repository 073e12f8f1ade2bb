"""One line of `elasticfusion doctor`. It needs no ROS."""

from typing import NamedTuple

GOOD, NOTE, FAULT = "ok", "note", "FAULT"


class Diagnosis(NamedTuple):
    """The text of a fault names its remedy."""

    grade: str
    text: str
