"""Feeds bytes to the parsers, each of which must read them or raise one of the package's errors.

`python test/fuzz/targets.py TARGET FOLDER SECONDS` fuzzes one with atheris, from its files in
`cases/`. It keeps in FOLDER/found one input for each fault.
"""

import contextlib
import json
import logging
import struct
import sys
import tempfile
import time
import traceback
from functools import cache
from pathlib import Path

import numpy as np

CASES = Path(__file__).with_name("cases")
SLOW_S = 2.0
_EDIT = struct.Struct("<BHB4s")  # of a saved map: which array, where, whether to cut it, and bytes


def bag(data, folder):
    from elasticfusion_ros import open_recording

    (folder / "a.bag").write_bytes(data)
    recording = open_recording(folder / "a.bag")
    return list(recording), recording.ground_truth


def log(data, folder):
    from elasticfusion_ros import open_recording

    (folder / "a.klg").write_bytes(data)
    return list(open_recording(folder / "a.klg", intrinsics=(8, 8, 3.5, 2.5)))


def rvl(data, folder):
    """As plain Python, where an index out of bounds raises an error."""
    from elasticfusion_ros.io.decoding.rvl import _expand_runs

    words = np.frombuffer(data, "<u4", len(data) // 4)
    return _expand_runs._function(words, np.zeros(48, np.uint16))


def lists(data, folder):
    """The first byte says which of a recording's text files this is."""
    import cv2

    from elasticfusion_ros import open_recording

    cv2.imwrite(str(folder / "d.png"), np.full((6, 8), 5000, np.uint16))
    names = "depth.txt", "rgb.txt", "associations.txt", "groundtruth.txt"
    name = names[sum(data[:1]) % len(names)]
    if name != "associations.txt":
        (folder / "depth.txt").write_text("1.0 d.png\n1.1 d.png\n")
    (folder / name).write_bytes(data[1:])
    recording = open_recording(folder, intrinsics=(8, 8, 3.5, 2.5), max_frames=3)
    return list(recording), recording.ground_truth


def calibration(data, folder):
    from elasticfusion_ros.io.sources.calibration_files import read_intrinsics

    (folder / "camera").write_bytes(data)
    return read_intrinsics(folder / "camera").lens([(8, 6)])


def settings(data, folder):
    from elasticfusion_ros.settings import format_settings, load_config

    (folder / "a.yaml").write_bytes(data)
    if data.startswith(b"="):
        return load_config(assignments=[data[1:].decode(errors="surrogateescape")])
    return format_settings(load_config(folder / "a.yaml", preset="fine"))


def container(data, folder):
    from elasticfusion_ros.io.saved_maps import read_map

    (folder / "a.efmap").write_bytes(data)
    return read_map(folder / "a.efmap")


def saved_map(data, folder):
    """Edits one of the kept maps and mends its checksums, which would hide all that follows."""
    from elasticfusion_ros import Config, Slam
    from elasticfusion_ros.io.saved_maps import pack, unpack

    maps = "2_surfels", "2_tsdf", "2_submaps", "2_directional", "1_directional", "1_tsdf"
    arrays = unpack(_kept_map(maps[sum(data[:1]) % len(maps)]))
    for start in range(1, len(data) - _EDIT.size + 1, _EDIT.size):
        which, at, cut, value = _EDIT.unpack_from(data, start)
        name = sorted(arrays)[which % len(arrays)]
        raw = arrays[name].reshape(-1).view(np.uint8)
        if cut < 240:
            part = raw[4 * at % max(len(raw), 1) :][:4]
            part[:] = np.frombuffer(value, np.uint8)[: len(part)]
        else:
            arrays[name] = np.atleast_1d(arrays[name])[: at % 4]
    (folder / "a.efmap").write_bytes(pack(arrays))
    slam = Slam(Config(compute={"backend": "cpu", "threads": 1}), load=folder / "a.efmap")
    slam.process(_frame())
    return slam.cloud(), slam.grid(), json.dumps(slam.report())


@cache
def _kept_map(name):
    return (CASES.parents[1] / "saved_maps" / f"version_{name}.efmap").read_bytes()


@cache
def _frame():
    from elasticfusion_ros.simulation import simulate

    return simulate("room", width=64).frame(0)


TARGETS = {
    each.__name__: each
    for each in (bag, log, rvl, lists, calibration, settings, container, saved_map)
}


def is_read(target, data):
    """False if the bytes are refused. Any other error is a fault, and is raised."""
    from elasticfusion_ros.errors import ElasticFusionError

    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ElasticFusionError):
        return TARGETS[target](data, Path(folder)) is not False
    return False


def fuzz(target, folder, seconds):
    import atheris

    def attempt(data):
        began_s, fault = time.process_time(), None
        try:
            is_read(target, data)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [each for each in frames if "elasticfusion_ros" in each.filename] or frames
            fault = f"{type(error).__name__}_{Path(last[-1].filename).stem}_{last[-1].lineno}"
        if fault or time.process_time() - began_s > SLOW_S:
            (folder / "found" / f"{target}_{fault or 'slow'}").write_bytes(data)

    logging.disable()
    for name in ("found", target):
        (folder / name).mkdir(parents=True, exist_ok=True)
    # Numba cannot compile what atheris has rewritten.
    checkout = CASES.parents[2]
    compiled = [
        ".".join(file.relative_to(checkout).with_suffix("").parts)
        for file in checkout.glob("elasticfusion_ros/**/*.py")
        if "core.compute" in file.read_text() + ".".join(file.parts) and file.stem != target
    ]
    with atheris.instrument_imports(include=["elasticfusion_ros"], exclude=compiled):
        for case in (CASES / target).iterdir():  # which imports what the target needs
            is_read(target, case.read_bytes())
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={folder}/found/{target}_"]
    options += ["-len_control=0", f"-max_len={1 + 6 * _EDIT.size}"] if target == "saved_map" else []
    folders = str(folder / target), str(CASES / target)
    atheris.Setup([sys.argv[0], *options, "-print_final_stats=1", *folders], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    fuzz(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
