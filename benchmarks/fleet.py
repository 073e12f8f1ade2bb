"""A fleet.

Each simulated robot runs `odometry` and `explorer` in a network namespace of its own, with a
320x240 camera at 10 Hz, wheels and a gyro. `mapping` and `loop_closure` run in another. Every IP
packet takes 25 ms, and one in a hundred is lost. One robot explores the office floor; then two do,
from places that they are not told, and the second is cut off for 20 s. Times are simulated. The
last scraps of floor take long, so runs are stopped at 1850 and 1100 s, and the floor that was known
at each time is drawn afterwards from the map's scans. One rigid fit serves both paths. Traffic is
that of a robot's interface, both ways.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Row, show
from benchmarks.network import Machine, isolated, network
from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.transforms import Array, fit_transform, transform_points
from elasticfusion_ros.core.grid import FREE
from elasticfusion_ros.io.decoding.fields import stamp_s
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.layers.grid.occupancy import Occupancy
from elasticfusion_ros.layers.grid.scans import Scans

_DELAY_S, _LOSS = 0.025, 0.01
_LAUNCH = "-m", "elasticfusion_ros", "launch"
_SILENCE_S = 200
_SCANS_A_STEP = 10


def measure(
    starts: Mapping[str, str],
    cut_s: tuple[float, float],
    longest_s: float,
    width: int = 320,
    folder: Path | None = None,
) -> dict[str, Any]:
    """Robots by name, each at its start. The last is cut off between two of its times."""
    with tempfile.TemporaryDirectory() as temporary:
        values = dict(starts), cut_s, longest_s, width, str(folder or temporary)
        call = f"from benchmarks.fleet import _inside; _inside(*{values!r})"
        return isolated(call, 10 * longest_s + _SILENCE_S)


def _inside(
    starts: dict[str, str], cut_s: tuple[float, float], longest_s: float, width: int, into: str
) -> None:
    folder, os.environ["ROS_LOG_DIR"] = Path(into), into
    parameters = {"image_width": width, "frame_rate": 10.0, "wait_for_transform": 60}
    (file := folder / "robot.yaml").write_text(json.dumps({"/**": {"ros__parameters": parameters}}))
    station, *machines = network(1 + len(starts), _DELAY_S, _LOSS)
    with ExitStack() as stack:
        serving = "slam", f"robots:={','.join(starts)}", f"output:={folder / 'out'}"
        stack.enter_context(station.running([*_LAUNCH, *serving]))
        robots = []
        for seed, (machine, (name, start)) in enumerate(zip(machines, starts.items(), strict=True)):
            record = f"from benchmarks.fleet import _record; _record({name!r}, {into!r})"
            stack.enter_context(machine.running(["-c", record]))
            own = f"namespace:={name}", f"start:={start}", f"seed:={seed}", f"params_file:={file}"
            command = [*_LAUNCH, "explore", "nodes:=simulated_robot,odometry,explorer", *own]
            robots.append(stack.enter_context(machine.running(command)))
        was_cut_s = _watch(
            robots, machines, [folder / f"{name}.poses" for name in starts], cut_s, longest_s
        )
    report = json.loads((folder / "out/report.json").read_text())
    found = {
        name: _of_robot(folder, name, each) for name, each in zip(starts, machines, strict=True)
    }
    estimates, truths = (np.concatenate([each.pop(k) for each in found.values()]) for k in "et")
    gaps = transform_points(fit_transform(truths, estimates), estimates) - truths
    ate_m = float(np.sqrt((gaps**2).sum(axis=1).mean()))
    print(json.dumps({"robots": found, "ate_m": ate_m, "report": report, "cut_s": was_cut_s}))


def _watch(
    robots: list["subprocess.Popen[bytes]"],
    machines: list[Machine],
    poses: list[Path],
    cut_s: tuple[float, float],
    longest_s: float,
) -> float:
    """Until they are done. Gives how long the last was cut off, by its own clock."""
    now_s, changed_s, was_cut_s = 0.0, time.monotonic(), 0.0
    while now_s < longest_s and any(each.poll() is None for each in robots):
        time.sleep(0.2)
        times_s = [_since_first_s(each) for each in poses]
        for machine, time_s in zip(machines, times_s, strict=True):
            machine.bits *= time_s > 0
        if max(times_s) > now_s:
            now_s, changed_s = max(times_s), time.monotonic()
        was_cut_s = times_s[-1] - cut_s[0] if machines[-1].is_cut else was_cut_s
        machines[-1].is_cut = cut_s[0] < times_s[-1] < cut_s[1]
        assert time.monotonic() - changed_s < _SILENCE_S, "no robot has a pose"
    return was_cut_s


def _since_first_s(poses: Path) -> float:
    with suppress(OSError, IndexError), poses.open("rb") as file:
        first = file.readline()
        file.seek(-400, os.SEEK_END)
        return float(file.readlines()[-2].split()[0]) - float(first.split()[0])
    return 0.0


def _record(name: str, folder: str) -> None:
    """On the robot's side of the link: where it truly is, and when it has a pose."""
    import rclpy
    from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped

    def write(file: Any, message: Any) -> None:
        at = getattr(message.pose, "pose", message.pose).position
        print(stamp_s(message), at.x, at.y, at.z, file=file, flush=True)

    rclpy.init()
    node = rclpy.create_node("recorder", namespace=name)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        for kind, topic, ending in (
            (PoseStamped, "ground_truth", "truth"),
            (PoseWithCovarianceStamped, "pose", "poses"),
        ):
            file = stack.enter_context(Path(folder, f"{name}.{ending}").open("w"))
            node.create_subscription(kind, topic, partial(write, file), 1000)
        with suppress(rclpy.executors.ExternalShutdownException):
            rclpy.spin(node)


def _of_robot(folder: Path, name: str, machine: Machine) -> dict[str, Any]:
    truth, live = (np.loadtxt(folder / f"{name}.{each}") for each in ("truth", "poses"))
    path = folder / f"out/robot_{name}.txt"
    stamps, estimates = np.zeros(0), np.zeros((0, 3))
    if len(np.loadtxt(path, ndmin=2)):
        trajectory = read_trajectory(path)
        known = (trajectory.stamps >= live[0, 0]) & (trajectory.stamps <= truth[-1, 0])
        stamps, estimates = trajectory.stamps[known], trajectory.poses[known, :3, 3]
    return {
        "e": estimates,
        "t": np.column_stack([np.interp(stamps, truth[:, 0], each) for each in truth.T[1:]]),
        "time_s": (time_s := truth[-1, 0] - live[0, 0]),
        "path_m": float(np.linalg.norm(np.diff(truth[:, 1:], axis=0), axis=1).sum()),
        "mbit_per_s": machine.bits / time_s / 1e6,
        "longest_gap_s": float(np.diff(stamps).max(initial=0)),
        "longest_live_gap_s": float(np.diff(live[:, 0]).max()),
    }


def known_m2(output: Path) -> tuple[Array, Array]:
    """Times, and the free floor of the final map's grid as drawn from the scans up to each."""
    backend = Slam(load=output, localize=True).backend
    frames, every, scans = backend.atlas.path.frames(), backend.scans.kept, Scans()
    frames = frames[np.argsort(frames["clock_s"])]
    home = partial(backend.layout.part, backend.atlas.home)
    occupancy, rows = Occupancy(scans, backend.config.grid, home), []
    for end in range(_SCANS_A_STEP, len(every) + _SCANS_A_STEP, _SCANS_A_STEP):
        scans.kept = every[:end]
        grid, taken = occupancy.grid(), frames["clock_s"] <= scans.kept[-1].born_s
        free_m2 = np.count_nonzero(grid.cells == FREE) * grid.resolution_m**2
        rows.append((frames["stamp"][taken].max(initial=0) - frames["stamp"][0], free_m2))
    return tuple(np.array(rows).T)


def figures() -> Iterator[Row]:
    """The office floor. It runs in real time, for about an hour."""
    starts = {"anna": "office_desks", "bert": "office_lounge"}
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        one = measure({"anna": starts["anna"]}, (0, 0), 1850, folder=Path(first))
        two = measure(starts, (100, 120), 1100, folder=Path(second))
        yield from rows(one, two, *(known_m2(Path(each, "out")) for each in (first, second)))


def rows(
    one: dict[str, Any], two: dict[str, Any], alone: tuple[Array, Array], both: tuple[Array, Array]
) -> Iterator[Row]:
    """From what `measure` and `known_m2` gave."""
    whole_m2 = alone[1][-1]
    yield Row(
        "One robot", f"{whole_m2:.0f} m² in {alone[0][-1]:.0f} s; ATE {100 * one['ate_m']:.1f} cm"
    )
    for share in (0.9, 0.95):
        first_s, second_s = (
            times_s[known >= share * whole_m2].min(initial=np.inf)
            for times_s, known in (alone, both)
        )
        measured = f"{second_s:.0f} s against {first_s:.0f} s: {second_s / first_s:.2f}x"
        yield Row(f"Two robots know {share:.0%} of that", measured, "≤ 0.65x")
    yield Row(
        "Their maps; their ATE",
        f"{two['report']['maps']}; {100 * two['ate_m']:.1f} cm",
        "1; ≤ 8 cm",
    )
    rates = " and ".join(f"{each['mbit_per_s']:.1f}" for each in two["robots"].values())
    yield Row("Their traffic", f"{rates} Mbit/s", "≤ 5 each")
    gap_s = two["robots"]["bert"]["longest_gap_s"]
    yield Row("The longest gap in the second's path", f"{gap_s:.1f} s")


if __name__ == "__main__":
    show(figures)
