"""One run from the command line: feeds frames to Slam, then saves and sums up."""

import gc
import time
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from typer import Exit

from elasticfusion_ros.cli import summary, terminal
from elasticfusion_ros.cli.interruption import INTERRUPTED, Interruption
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.report.evaluation import evaluate_if_possible
from elasticfusion_ros.io.report.verdict import explain_empty_run
from elasticfusion_ros.io.sources.poses import PoseInterpolator
from elasticfusion_ros.wording import FrontEnd

if TYPE_CHECKING:
    from elasticfusion_ros.cli.safekeeping import Safekeeping
    from elasticfusion_ros.viewer.link import WindowLink
    from elasticfusion_ros.viewer.live import LiveView


class Run:
    """Maps frames until they end, fail or are interrupted, by tracking or with given poses."""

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
        self._lead_name: str | None = None
        self._lead_from_base: Transform | None = None
        self._without_pose = 0
        self._elapsed_s = 0.0
        self._live: LiveView | None = None
        self._safekeeping: Safekeeping | None = None
        self._is_mid_frame = self._is_endless = False
        self.failure: Exception | None = None

    def keep_safe_in(self, output: Path) -> None:
        """Keep a journal in the output folder, which the caller has claimed, and room there."""
        from elasticfusion_ros.cli.safekeeping import Safekeeping

        self._safekeeping = Safekeeping(output, self.slam.backend, self._load, self._localize)
        self.slam.pipeline.after_frame = self._safekeeping.after_frame

    def show_in(self, window: "WindowLink | None", output: Path) -> None:
        """Show the run in a window, which can save to `output` and interrupts it on closing."""
        if window:
            from elasticfusion_ros.viewer.live import LiveView

            save = partial(self._save_so_far, output)
            self._live = LiveView(window, self.slam, save, self._interruption)

    def _save_so_far(self, output: Path) -> str:
        if not self.slam.surfel_count or not len(self.slam.trajectory()):
            return "Nothing is mapped yet, so nothing was written"
        if self._safekeeping:
            self._safekeeping.make_room()
        self.slam.export(output, {**self._facts(), "interrupted": True})
        return f"Saved to {output}"

    def _facts(self) -> dict[str, Any]:
        return {
            "front_end": FrontEnd.COMMAND_LINE.value,
            "doubts": self._doubts,
            "given_poses": self._poses is not None,
            "without_pose": self._without_pose,
        }

    def process(self, frames: Iterable[Frame], count: int | None) -> None:
        """Map the frames. From here on, a signal waits for the frame's end and for saving.

        An error ends the mapping too. It is kept as `failure`, for `finish` to raise.
        With no `count` the frames are a camera's, and Ctrl-C is their ordinary end.
        """
        self._is_endless = count is None
        self._interruption.defer()
        started = time.perf_counter()
        activity = "Localising" if self._localize else "Mapping"
        gc.freeze()  # or else some frame waits while all that the start has made is searched
        try:
            with terminal.progress(frames, count, activity) as counted:
                for frame in counted:
                    if not self._interruption.requested:
                        self._take(frame)
                    if self._interruption.requested:  # without waiting for a camera's next frame
                        break
        except Exception as error:
            self._fail(error)
        gc.unfreeze()
        try:
            self.slam.pipeline.at_rest()
        except Exception as error:
            self._is_mid_frame = True
            self._fail(error)
        self._elapsed_s += time.perf_counter() - started

    def _fail(self, error: Exception) -> None:
        traceback.clear_frames(error.__traceback__)  # saving may need their memory
        self.failure = self.failure or error

    def _take(self, frame: Frame) -> None:
        pose = None if self._poses is None else self._given_pose(self._poses, frame)
        if self._poses is not None and pose is None:
            self._without_pose += 1
            return
        self._is_mid_frame = True
        tracking = self.slam.process(frame, pose)
        self._is_mid_frame = False
        if self._live:
            self._live.after(frame, tracking)

    def _given_pose(self, poses: PoseInterpolator, frame: Frame) -> Transform | None:
        """The poses are those of the first frame's camera, so the others wait until it has one."""
        pose = poses.at(frame.stamp)
        self._lead_name = frame.camera_name if self._lead_name is None else self._lead_name
        if pose is None or not frame.camera_name:
            return pose
        assert frame.robot and frame.robot.base_from_camera is not None
        if frame.camera_name == self._lead_name:
            self._lead_from_base = inverse(frame.robot.base_from_camera)
        if self._lead_from_base is None:
            return None
        return pose @ self._lead_from_base @ frame.robot.base_from_camera

    def finish(
        self,
        output: Path,
        truth: Trajectory | None,
        source: dict[str, Any],
        missed: Mapping[str, int] | None = None,
        *,
        mesh: bool = False,
        grid: bool = False,
        refine: bool = False,
    ) -> None:
        """Save and sum up. An empty run never takes the place of earlier results."""
        assert self._safekeeping
        is_done = self._is_endless and self._interruption.is_by_hand
        interrupted = (self._interruption.requested and not is_done) or self.failure is not None
        is_sound = False
        try:
            if self._is_mid_frame:
                self._check_loadable()
            is_sound = True
            trajectory = self.slam.trajectory()
            evaluation = evaluate_if_possible(trajectory, truth) if len(trajectory) else None
            extra = {
                "input": source,
                **self._facts(),
                **(missed or {"skipped": 0}),
                "interrupted": interrupted,
                "evaluation": evaluation.figures() if evaluation else None,
            }
            report, written = self.slam.report(extra), []
            if report["surfels"] and report["tracked"]:
                self._safekeeping.make_room()
                truth = truth if evaluation else None
                written = self.slam.export(output, extra, grid=grid, ground_truth=truth)
                report = self.slam.report(extra)  # drawing the grid may have added a finding
        except Exception as error:
            self._safekeeping.leave(is_sound)
            raise self.failure or error from None
        if written or not self._load:  # else the journal may be all there is of the loaded map
            self._safekeeping.discard()
        if not written:
            self._end_empty(report)

        terminal.show(summary.describe_run(report, self._elapsed_s))
        if self._poses is None and self.slam.config.mapping.level:
            terminal.show(summary.describe_level(report["level"]))
        if report["lights"]:
            terminal.show(summary.describe_lights(report["lights"]))
        if evaluation:
            terminal.show(summary.describe_errors(evaluation, len(set(trajectory.stamps.tolist()))))
        summary.show_results(report, written, output)
        if self.failure:
            terminal.note(f"Stopped after {report['frames']} frames, which are saved.")
            raise self.failure
        if refine and not interrupted:
            self._refine(output, {**extra, "joined": report["joined"]}, mesh, grid)
        elif mesh:
            add_mesh(output, self.slam.mesh, self._interruption)
        if interrupted:
            raise Exit(INTERRUPTED)
        if self._live:
            self._live.linger(f"Saved to {output}")

    def _check_loadable(self) -> None:
        """An error may have left the map half updated, and then it must not replace a whole one."""
        from elasticfusion_ros.backend import Backend
        from elasticfusion_ros.core.compute.workers import Workers

        backend = self.slam.backend
        with suppress(MemoryError):
            Backend(backend.config, Workers(1), backend.devices, backend.capture())

    def _end_empty(self, report: dict[str, Any]) -> NoReturn:
        if self.failure:
            raise self.failure
        if self._interruption.requested:
            terminal.note("Interrupted before anything was mapped; nothing was written.")
            raise Exit(INTERRUPTED)
        raise InputError(explain_empty_run(report, self._localize))

    def _refine(self, output: Path, facts: dict[str, Any], mesh: bool, grid: bool) -> None:
        from elasticfusion_ros.io.saved_maps import read_map
        from elasticfusion_ros.refining import refined

        with self._interruption.allowed():
            terminal.note("Refining. The map is saved, so Ctrl-C leaves it as it is.")
            result = refined(partial(read_map, output), self.slam.config, [], terminal.progress)
        summary.show_rework(*result.write(output, facts, grid), output)
        if mesh:
            add_mesh(output, result.mesh, self._interruption)


def add_mesh(output: Path, mesh: Callable[[], Mesh], interruption: Interruption) -> None:
    """Once all other results are written."""
    from elasticfusion_ros.io.exports.folder import add_results
    from elasticfusion_ros.io.exports.mesh_file import mesh_writers

    with interruption.allowed():
        terminal.note("Making the mesh. All else is saved, so Ctrl-C loses only that.")
        written = add_results(output, mesh_writers(mesh()))
        terminal.show(f"Wrote {', '.join(written)} to {output}")
