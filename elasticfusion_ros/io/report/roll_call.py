"""Which cameras of a rig sent frames, and which were silent or blind while the others went on."""

from collections import Counter, defaultdict
from typing import Any

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.io.report.doubts import HANDFUL

_USUAL_WAIT_FRAMES = 15
_GONE = "and the others went on without it: check its cable, its driver and its port's bandwidth."
_SILENT_S = 2.0  # on the map's clock, which skips the pauses of all cameras


class RollCall:
    """With one camera it has nothing to say."""

    def __init__(self) -> None:
        self.expected: list[str] = []  # the cameras that were asked for, if that is known
        self._frames, self._covered = Counter[str](), defaultdict[str, list[float]](list)
        self._last: dict[str, OdometryPose] = {}
        self._silences: dict[str, list[float]] = {}  # the stamp at which each began

    def hear(self, pose: OdometryPose) -> None:
        """Every frame."""
        self._frames[pose.camera_name] += 1
        self._last[pose.camera_name] = pose
        if Cause.COVERED in pose.doubts:
            self._covered[pose.camera_name].append(pose.stamp)
        for name, last in self._last.items():
            is_silent = pose.segment == last.segment and pose.clock_s - last.clock_s > _SILENT_S
            if is_silent and last.stamp not in self._silences.setdefault(name, [])[-1:]:
                self._silences[name].append(last.stamp)

    def summary(self) -> dict[str, Any]:
        """For the report: each camera's frames, the lead's first."""
        frames = {name: self._frames[name] for name in (*self._frames, *self.expected)}
        return {"cameras": frames} if len(frames) > 1 else {}

    def findings(self) -> list[Finding]:
        """Each names its camera."""
        found = [
            Finding(
                Cause.SILENT.value,
                f"The camera '{name}' stopped at the stamp {stamps[0]:.2f}, {_GONE}",
                tuple(stamps),
            )
            for name, stamps in self._silences.items()
        ]
        if self._frames.total() > _USUAL_WAIT_FRAMES:
            lead = f"The path is that of '{next(iter(self._frames))}'."
            absent = (name for name in self.expected if name not in self._frames)
            texts = (f"The camera '{name}' gave no frame, {_GONE} {lead}" for name in absent)
            found += [Finding(Cause.SILENT.value, text) for text in texts]
        return found + [
            Finding(
                Cause.COVERED.value,
                f"In {len(stamps)} frames the camera '{name}' had too little depth, and the others "
                "carried it: clear its view, or check its range and its depth scale.",
                tuple(stamps),
            )
            for name, stamps in self._covered.items()
            if len(stamps) > HANDFUL
        ]
