"""`elasticfusion augment`: maps a recording, then draws a virtual figure into each frame."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.interruption import INTERRUPTED, Interruption
from elasticfusion_ros.errors import InputError

if TYPE_CHECKING:
    from elasticfusion_ros.core.compute.arrays import Bytes3
    from elasticfusion_ros.io.sources import Recording
    from elasticfusion_ros.slam import Slam

Point = tuple[float, float, float]
_OUTPUT_HELP = "An .mp4 or .avi file, or a folder for images."
_AT_HELP = "Stand it on the surface nearest to this point of the map; by default, in good view."
_USUAL_RATE_HZ = 30.0


def augment(
    context: Context,
    path: Annotated[Path, Argument(metavar="INPUT", help="A folder, a ROS bag or a .klg log.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT", help=_OUTPUT_HELP)],
    at: Annotated[Point | None, Option(metavar="X Y Z", help=_AT_HELP)] = None,
    height: Annotated[float, Option(metavar="METRES", help="Of the figure.")] = 0.3,
    intrinsics: options.Intrinsics = None,
    calibration: options.Calibration = None,
    depth_scale: options.DepthScale = None,
    rgb_topic: options.RgbTopic = None,
    depth_topic: options.DepthTopic = None,
    swap_red_blue: options.SwapRedBlue = False,
    start: options.Start = 0,
    max_frames: options.MaxFrames = None,
    every: options.Every = 1,
    fps: options.Fps = None,
    config_file: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Draw a virtual figure into a recording, lit by the lights found in it."""
    from elasticfusion_ros.cli import checks, summary
    from elasticfusion_ros.cli.runner import Run
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.exports.film import check_film, is_video, write_film
    from elasticfusion_ros.io.report.verdict import explain_empty_run
    from elasticfusion_ros.settings import load_config

    if not 0.02 <= height <= 3:
        raise InputError(f"The --height is {height:g}: give 0.02 to 3, in metres.")
    if at and not all(map(math.isfinite, at)):
        raise InputError("The point of --at is not finite: give x, y and z in metres.")
    config = load_config(config_file, assignments=[*(assignments or []), "lights.enabled=true"])
    check_film(output := output.expanduser())
    context.with_resource(claimed(output, is_file=is_video(output)))
    recording = checks.open_if_it_fits(
        config,
        path,
        intrinsics=intrinsics,
        calibration=calibration,
        depth_scale=depth_scale,
        rgb_topic=rgb_topic,
        depth_topic=depth_topic,
        swap_red_blue=swap_red_blue,
        start=start,
        max_frames=max_frames,
        every=every,
        fps=fps,
    )
    if recording.is_live:
        raise InputError("augment reads its input twice: give a bag of `run realsense --record`.")
    terminal.note(summary.describe_recording(recording))
    if all(frame.colour is None for frame in recording.sample(3)):
        raise InputError("The recording has no colour images to draw into: give one that has.")
    checks.check_depth_scale(recording, config)
    with Interruption() as interruption:
        mapping = Run(config, interruption)
        mapping.process(recording, len(recording))
    if mapping.failure:
        raise mapping.failure
    if interruption.requested:
        terminal.note("Interrupted before anything was drawn; nothing was written.")
        raise Exit(INTERRUPTED)
    report = mapping.slam.report()
    if not report["surfels"]:
        raise InputError(explain_empty_run(report))
    terminal.show(summary.describe_lights(report["lights"]))
    if not report["lights"]["found"]:
        terminal.show("The figure gets an even light, and casts no shadow.")
    with Interruption():
        write_film(output, _drawn(recording, mapping.slam, at, height), _rate_hz(recording))
    terminal.show(f"Wrote {len(recording) - recording.skipped} frames to {output}")
    if lost := report["frames"] - report["tracked"]:
        terminal.note(f"Warning: {lost} frames have no pose, and so no figure.", style="yellow")


def _drawn(
    recording: "Recording", slam: "Slam", at: Point | None, height_m: float
) -> Iterator["Bytes3"]:
    """A second pass, so that the first frame has the last frame's lights and loop closures."""
    from elasticfusion_ros.layers.lights.augmenting import Figure
    from elasticfusion_ros.layers.lights.placing import best_stand, stand_near

    cloud, trajectory = slam.cloud(), slam.trajectory()
    if at:
        stand = stand_near(cloud, at, height_m)
    else:
        stand = best_stand(cloud, trajectory.poses, recording.camera, height_m)
    terminal.show(f"The figure stands at {' '.join(f'{each:.2f}' for each in stand.point)}")
    figure = Figure(stand, height_m, slam.lights(), cloud)
    poses = dict(zip(trajectory.stamps.tolist(), trajectory.poses, strict=True))
    with terminal.progress(recording, len(recording), "Drawing") as frames:
        for frame in frames:
            if frame.colour is not None:
                pose = poses.get(frame.stamp)
                yield frame.colour if pose is None else figure.draw(frame, pose)


def _rate_hz(recording: "Recording") -> float:
    stamps, unit_s = recording.stamps, next(recording.sample(3)).stamp_unit_s
    steps_s = sorted((later - earlier) * unit_s for earlier, later in pairwise(stamps))
    usual_s = steps_s[len(steps_s) // 2] if steps_s else 0
    return min(max(round(1 / usual_s, 2), 1), 240) if usual_s > 0 else _USUAL_RATE_HZ
