"""One run from the command line: feeds frames to Slam, then saves and sums up."""

import logging
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Exit

from elasticfusion_ros.cli import summary, terminal
from elasticfusion_ros.cli.interruption import INTERRUPTED, Interruption
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.report.verdict import explain_empty_run
from elasticfusion_ros.io.sources.poses import PoseInterpolator
from elasticfusion_ros.wording import FrontEnd

if TYPE_CHECKING:
    from elasticfusion_ros.io.saved_maps import Journal
    from elasticfusion_ros.viewer.link import WindowLink
    from elasticfusion_ros.viewer.live import LiveView

_log = logging.getLogger(__name__)


class Run:
    """Maps frames until they end or the user interrupts, by tracking or with given poses."""

    def __init__(
        self,
        config: Config,
        interruption: Interruption,
        *,
        poses: PoseInterpolator | None = None,
        load: Path | None = None,
        localize: bool = False,
        doubts: Sequence[str] = (),
    ) -> None:
        from elasticfusion_ros.slam import Slam  # bad input is refused before Numba loads

        self.slam = Slam(config, load=load, localize=localize)
        self._load, self._localize = load, localize
        self._doubts = list(doubts)
        self._interruption = interruption
        self._poses = poses
        self._without_pose = 0
        self._elapsed_s = 0.0
        self._live: LiveView | None = None
        self._journal: Journal | None = None

    def keep_journal_in(self, output: Path) -> None:
        """What an earlier crash left there is set aside, unless this run goes on from it."""
        from elasticfusion_ros.io.saved_maps import AUTOSAVE_FILE, Journal, file_to_read, set_aside

        loaded = self._load and file_to_read(self._load).resolve()
        if loaded != (output.expanduser() / AUTOSAVE_FILE).resolve():
            set_aside(output)
        self._journal = Journal(output, self.slam.backend)

    def show_in(self, window: "WindowLink | None", output: Path) -> None:
        """Show the run in a window, which can save to `output` and interrupts it on closing."""
        if window:
            from elasticfusion_ros.viewer.live import LiveView

            save = partial(self._save_so_far, output)
            self._live = LiveView(window, self.slam, save, self._interruption)

    def _save_so_far(self, output: Path) -> str:
        if not self.slam.surfel_count or not len(self.slam.trajectory()):
            return "Nothing is mapped yet, so nothing was written"
        self.slam.export(output, {**self._facts(), "interrupted": True})
        return f"Saved to {output}"

    def _facts(self) -> dict[str, Any]:
        return {
            "front_end": FrontEnd.COMMAND_LINE.value,
            "doubts": self._doubts,
            "given_poses": self._poses is not None,
            "without_pose": self._without_pose,
        }

    def process(self, frames: Iterable[Frame], count: int) -> None:
        """Map the frames. From here on, a signal waits for the frame's end and for saving."""
        self._interruption.defer()
        started = time.perf_counter()
        activity = "Localising" if self._localize else "Mapping"
        with terminal.progress(frames, count, activity) as counted:
            for frame in counted:
                if self._interruption.requested:
                    break
                pose = None if self._poses is None else self._poses.at(frame.stamp)
                if self._poses is not None and pose is None:
                    self._without_pose += 1
                    continue
                tracking = self.slam.process(frame, pose)
                if self._journal:
                    self._journal.keep()
                if self._live:
                    self._live.after(frame, tracking)
        self._elapsed_s += time.perf_counter() - started

    def finish(
        self,
        output: Path,
        truth: Trajectory | None,
        source: dict[str, Any],
        skipped: int = 0,
        *,
        mesh: bool = False,
        grid: bool = False,
    ) -> None:
        """Save and sum up. An empty run never takes the place of earlier results."""
        interrupted = self._interruption.requested
        report = self.slam.report()
        if not report["surfels"] or not report["tracked"]:
            if interrupted:
                terminal.note("Interrupted before anything was mapped; nothing was written.")
                raise Exit(INTERRUPTED)
            raise InputError(explain_empty_run(report, self._localize))
        trajectory = self.slam.trajectory()
        evaluation = evaluate_if_possible(trajectory, truth)
        extra = {
            "input": source,
            **self._facts(),
            "skipped": skipped,
            "interrupted": interrupted,
            "evaluation": evaluation.figures() if evaluation else None,
        }
        truth = truth if evaluation else None
        written = self.slam.export(output, extra, mesh=mesh, grid=grid, ground_truth=truth)
        if self._journal:
            self._journal.close(discard=True)

        report = self.slam.report(extra)
        terminal.show(summary.describe_run(report, self._elapsed_s))
        if self._poses is None and self.slam.config.mapping.level:
            terminal.show(summary.describe_level(report["level"]))
        if report["lights"]:
            terminal.show(summary.describe_lights(report["lights"]))
        if evaluation:
            terminal.show(summary.describe_errors(evaluation, len(trajectory)))
        terminal.show(f"Wrote {', '.join(written)} to {output}")
        for warning in summary.list_warnings(report):
            _log.warning("%s", warning)
        terminal.show(summary.describe_verdict(report["verdict"]))
        if interrupted:
            raise Exit(INTERRUPTED)
        if self._live:
            self._live.linger(f"Saved to {output}")
