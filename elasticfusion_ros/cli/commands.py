"""The commands. Each imports what it needs when it runs, so that none waits for another's."""

import json
from collections.abc import Iterable
from contextlib import closing
from enum import Enum
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option, Typer

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.augment import augment
from elasticfusion_ros.cli.doctor import doctor
from elasticfusion_ros.cli.export import export
from elasticfusion_ros.cli.interruption import Interruption
from elasticfusion_ros.cli.launch import launch
from elasticfusion_ros.cli.recover import recover
from elasticfusion_ros.cli.refine import refine
from elasticfusion_ros.cli.repair import edit, merge
from elasticfusion_ros.cli.usage import Commands
from elasticfusion_ros.cli.view import live_window, view
from elasticfusion_ros.errors import InputError

if TYPE_CHECKING:
    from elasticfusion_ros.config import Config

app = Typer(
    cls=Commands,
    help="Dense RGB-D surfel SLAM on a CPU. Try `elasticfusion demo` first.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_SCENE_HELP = "A built-in scene; an unknown name lists them."
_INPUT_HELP = "A folder, bag, .klg log or .r3d scan; or realsense or realsense:SERIAL for a camera."
_FORMAT_HELP = "Unless given: a bag if OUT ends in .mcap, .db3 or bag, else a TUM folder."


class Format(str, Enum):
    """What `simulate` writes."""

    TUM = "tum"
    MCAP = "mcap"
    SQLITE3 = "sqlite3"


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        terminal.deliver(version("elasticfusion_ros"))
        raise Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Options that come before a command."""


@app.command()
def demo(
    output: options.Output = Path("out"),
    scene: Annotated[str, Option(metavar="NAME", help=_SCENE_HELP)] = "corridor",
    max_frames: Annotated[int | None, Option(min=1, metavar="N", help="Stop early.")] = None,
    mesh: options.Mesh = False,
    grid: options.Grid = False,
    watch: options.View = False,
    model: options.Model = None,
    preset: options.Preset = "default",
    config_file: options.ConfigFile = None,
    assignments: options.Assignments = None,
    no_loops: options.NoLoops = False,
    lights: options.Lights = False,
    backend: options.Backend = None,
    threads: options.Threads = None,
) -> None:
    """Map a built-in simulated scene."""
    from elasticfusion_ros import simulation
    from elasticfusion_ros.cli.runner import Run
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.exports.export import check_writable

    config = _config(preset, config_file, assignments, threads, no_loops, backend, lights, model)
    check_writable(output)
    window = live_window(watch, output)
    simulated = simulation.simulate(scene)
    terminal.note(f"Simulating '{scene}': {simulation.SCENES[scene].description}")
    count = min(len(simulated), max_frames or len(simulated))
    with claimed(output), Interruption() as interruption, window as opened:
        mapping = Run(config, interruption)
        mapping.keep_safe_in(output)
        mapping.show_in(opened, output)
        mapping.process(islice(simulated, count), count)
        mapping.finish(output, simulated.ground_truth, {"scene": scene}, mesh=mesh, grid=grid)


@app.command()
def run(
    path: Annotated[Path, Argument(metavar="INPUT", help=_INPUT_HELP)],
    output: options.Output,
    intrinsics: options.Intrinsics = None,
    calibration: options.Calibration = None,
    depth_scale: options.DepthScale = None,
    rgb_topic: options.RgbTopic = None,
    depth_topic: options.DepthTopic = None,
    cameras: options.Cameras = None,
    swap_red_blue: options.SwapRedBlue = False,
    start: options.Start = 0,
    max_frames: options.MaxFrames = None,
    every: options.Every = 1,
    fps: options.Fps = None,
    record: options.Record = None,
    mask: options.Mask = None,
    odometry: options.Odometry = None,
    poses: options.Poses = None,
    up: options.Up = None,
    load: options.Load = None,
    localize: options.Localize = False,
    then_refine: options.Refine = False,
    mesh: options.Mesh = False,
    grid: options.Grid = False,
    watch: options.View = False,
    model: options.Model = None,
    preset: options.Preset = "default",
    config_file: options.ConfigFile = None,
    assignments: options.Assignments = None,
    no_loops: options.NoLoops = False,
    lights: options.Lights = False,
    backend: options.Backend = None,
    threads: options.Threads = None,
) -> None:
    """Map a recording; write trajectory.txt, map.ply, map.efmap, report.json and report.html."""
    from elasticfusion_ros.cli import checks, summary
    from elasticfusion_ros.cli.runner import Run
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.exports.export import check_writable

    assignments = [*(assignments or []), *([] if up is None else [f"mapping.up={up}"])]
    if mask:
        assignments.append(f"input.mask={json.dumps(str(mask.expanduser()), ensure_ascii=False)}")
    config = _config(preset, config_file, assignments, threads, no_loops, backend, lights, model)
    checks.check_map_options(load, localize, poses, output, then_refine)
    check_writable(output)
    window = live_window(watch, output)
    recording = checks.open_if_it_fits(
        config,
        path,
        intrinsics=intrinsics,
        calibration=calibration,
        depth_scale=depth_scale,
        rgb_topic=rgb_topic,
        depth_topic=depth_topic,
        cameras=cameras,
        swap_red_blue=swap_red_blue,
        start=start,
        max_frames=max_frames,
        every=every,
        fps=fps,
        odometry=odometry,
        record=record,
    )
    given = checks.given_poses(poses, recording) if poses else None
    terminal.note(summary.describe_recording(recording.so_far))
    doubts = checks.check_depth_scales(recording, config) + checks.doubt_intrinsics(recording)
    with claimed(output), Interruption() as interruption, window as opened:
        mapping = Run(
            config, interruption, poses=given, load=load, localize=localize, doubts=doubts
        )
        mapping.slam.backend.recipe = recording.recipe
        mapping.keep_safe_in(output)
        mapping.show_in(opened, output)
        if recording.is_live:
            terminal.note("Starting the camera. Ctrl-C ends the run and writes the results.")
        with closing(iter(recording)) as frames:  # a camera stops before the results are written
            mapping.process(frames, None if recording.is_live else recording.expected_frames)
        mapping.slam.add_findings(recording.so_far.findings)
        found = {"path": str(path), **summary.recording_facts(recording)}
        mapping.finish(
            output,
            checks.usable_ground_truth(recording),
            found,
            summary.missed_frames(recording),
            mesh=mesh,
            grid=grid,
            refine=then_refine,
        )


@app.command()
def evaluate(
    result: Annotated[Path, Argument(metavar="OUT", help="An output folder or a TUM trajectory.")],
    ground_truth: Annotated[
        Path, Argument(metavar="GROUND_TRUTH", help="A TUM trajectory, or a recording with one.")
    ],
    fps: options.Fps = None,
) -> None:
    """Print a trajectory's absolute (ATE) and relative (RPE) error."""
    from elasticfusion_ros.cli.checks import rate_of
    from elasticfusion_ros.cli.summary import describe_errors
    from elasticfusion_ros.io.exports.export import TRAJECTORY_FILE
    from elasticfusion_ros.io.report import evaluation
    from elasticfusion_ros.io.sources import read_trajectory
    from elasticfusion_ros.io.sources.formats import read_ground_truth
    from elasticfusion_ros.io.sources.poses import in_unit_of

    estimate = read_trajectory(result / TRAJECTORY_FILE if result.is_dir() else result)
    truth = in_unit_of(estimate.stamps, read_ground_truth(ground_truth, fps or rate_of(result)))
    terminal.deliver(describe_errors(evaluation.evaluate(estimate, truth), len(estimate)))


@app.command()
def simulate(
    scene: Annotated[str, Argument(metavar="SCENE", help=_SCENE_HELP)],
    output: options.Output,
    seed: Annotated[int, Option(min=0, metavar="N", help="Chooses the sensor's noise.")] = 0,
    width: Annotated[int, Option(min=80, max=4096, metavar="PIXELS", help="Of each image.")] = 640,
    max_frames: Annotated[int | None, Option(min=1, metavar="N", help="Stop early.")] = None,
    chosen: Annotated[Format | None, Option("--format", help=_FORMAT_HELP)] = None,
    stereo: Annotated[bool, Option("--stereo", help="A stereo head's pairs, in a bag.")] = False,
    rear: Annotated[bool, Option("--rear", help="Add a camera that looks back, in a bag.")] = False,
) -> None:
    """Write a simulated recording, with its ground truth, as a TUM folder or a ROS 2 bag."""
    from elasticfusion_ros import simulation
    from elasticfusion_ros.io.exports.claim import claimed
    from elasticfusion_ros.io.sources.bags.writer import STORAGE_OF_SUFFIX, write_bag
    from elasticfusion_ros.io.sources.tum_writer import write_tum

    by_suffix = STORAGE_OF_SUFFIX.get(output.suffix)
    if chosen and by_suffix and chosen != by_suffix:
        raise InputError(f"{output} is named as {by_suffix}: leave out --format, or rename it.")
    is_bag = stereo or rear or output.name.endswith("bag")
    chosen = chosen or Format(by_suffix or ("mcap" if is_bag else "tum"))
    if (stereo or rear) and chosen is Format.TUM:
        held = "stereo pairs" if stereo else "two cameras"
        raise InputError(f"A TUM folder cannot hold {held}: leave out --format.")
    simulated = simulation.simulate(scene, seed=seed, width=width)
    count = min(len(simulated), max_frames or len(simulated))
    render: Any = simulated.pair if stereo else simulated.frame
    rendered: Iterable[Any] = map(render, range(count))
    mount = {}
    if rear:
        rig, mount = (
            simulation.WithRear(simulated),
            {"base_from_camera": simulated.base_from_camera},
        )
        both: Iterable[Any] = map(rig.frames, range(count))
        if stereo:
            both = ((render(index), back) for index, (_, back) in enumerate(both))
        rendered, count = chain.from_iterable(both), 2 * count
    rendering = terminal.progress(rendered, count, "Rendering")
    with claimed(output, is_file=by_suffix is not None), Interruption(), rendering as frames:
        if chosen is Format.TUM:
            write_tum(output.expanduser(), frames, simulated.ground_truth)
        else:
            truth = simulated.ground_truth
            write_bag(output.expanduser(), frames, truth, storage=chosen.value, **mount)
    terminal.show(f"Wrote {count} frames to {output}")


app.command()(refine)
app.command()(merge)
app.command()(edit)
app.command()(export)
app.command()(recover)
app.command()(view)
app.command()(augment)
app.command()(launch)
app.command()(doctor)


@app.command("config")
def print_config(
    preset: options.Preset = "default",
    config_file: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Print every setting with its value, unit and meaning, as a file for --config."""
    from elasticfusion_ros.settings import format_settings

    terminal.deliver(format_settings(_config(preset, config_file, assignments)).rstrip())


def _config(
    preset: str,
    file: Path | None,
    assignments: list[str] | None,
    threads: int | None = None,
    no_loops: bool = False,
    backend: str | None = None,
    lights: bool = False,
    model: str | None = None,
) -> "Config":
    from elasticfusion_ros.settings import load_config

    last = [] if threads is None else [f"compute.threads={threads}"]
    last += ["loops.enabled=false"] if no_loops else []
    last += [] if backend is None else [f"compute.backend={backend}"]
    last += ["lights.enabled=true"] if lights else []
    last += [] if model is None else [f"mapping.model={model}"]
    return load_config(file, preset=preset, assignments=[*(assignments or []), *last])
