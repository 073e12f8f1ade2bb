"""Which cameras of a rig sent frames, and which fell silent while the others went on."""

from collections import Counter
from typing import Any

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.tracking import OdometryPose

_SILENT_S = 2.0  # on the map's clock, which skips the pauses of all cameras


class RollCall:
    """With one camera it has nothing to say."""

    def __init__(self) -> None:
        self._frames = Counter[str]()
        self._last: dict[str, OdometryPose] = {}
        self._silences: dict[str, list[float]] = {}  # the stamp at which each began

    def hear(self, pose: OdometryPose) -> None:
        """Every frame."""
        self._frames[pose.camera_name] += 1
        self._last[pose.camera_name] = pose
        for name, last in self._last.items():
            is_silent = pose.segment == last.segment and pose.clock_s - last.clock_s > _SILENT_S
            if is_silent and last.stamp not in self._silences.setdefault(name, [])[-1:]:
                self._silences[name].append(last.stamp)

    def summary(self) -> dict[str, Any]:
        """For the report: each camera's frames, the lead's first."""
        return {"cameras": dict(self._frames)} if len(self._frames) > 1 else {}

    def findings(self) -> list[Finding]:
        """One for each camera that fell silent."""
        return [
            Finding(
                Cause.SILENT.value,
                f"The camera '{name}' stopped at the stamp {stamps[0]:.2f}, and the others went on "
                "without it: check its cable, its driver and the bandwidth of its port.",
                tuple(stamps),
            )
            for name, stamps in self._silences.items()
        ]
