"""The docs' commands and examples are run, on small stand-ins for the recordings that they name."""

import re
import shlex
import shutil
import textwrap
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Slam, open_recording
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.io.sources import formats
from elasticfusion_ros.ros.launch import suite
from elasticfusion_ros.ros.launch.description import describe

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "elasticfusion_ros"
TEXTS = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for pattern in ("*.md", "docs/*.md", "benchmarks/*.md")
    for page in sorted(ROOT.glob(pattern))
}
FOLDERS = [
    "my_recording",
    "RECORDING",
    "INPUT",
    "monday",
    "tuesday",
    "wednesday",
    "rgbd_dataset_freiburg1_rpy",
]
# These need a device, a display or a file of another program, and have tests of their own.
NOT_RUN = re.compile(r"--backend|doctor|view|\.klg|two_cameras|run realsense")
SMALL = {"demo": ["--max-frames", "2"], "simulate": ["--max-frames", "3", "--width", "80"]}


def commands(text):
    joined = text.replace("\\\n", " ")
    joined = re.sub(
        r"ros2 launch elasticfusion_ros (\w+)\.launch\.py", r"elasticfusion launch \1", joined
    )
    lines = re.findall(r"^ *elasticfusion (.*)", joined, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if not NOT_RUN.search(line)]


def examples(text):
    return list(map(textwrap.dedent, re.findall(r"```python\n(.*?)```", text, re.DOTALL)))


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    assert stop.value.code == 0, arguments


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    for name in ("room", "my_bag"):
        run("simulate", "room", "-o", folder / name, "--width", 160, "--max-frames", 20)
    run("run", folder / "room", "-o", folder / "first")
    for name in FOLDERS:
        (folder / name).symlink_to("room")
    for name in ("mine.yaml", "my_robot.yaml"):
        (folder / name).write_text("input: {max_depth_m: 3.5}")
    cv2.imwrite(str(folder / "deck.png"), np.uint8([[0] * 4, [0] * 4, [0, 255, 255, 0]]))
    return folder


@pytest.fixture
def folder(stand_ins, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "here", symlinks=True))


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if commands(text)])
def test_commands(page, folder, monkeypatch):
    monkeypatch.setattr(suite, "RVIZ", "sh")  # any program that is installed
    for name, *rest in commands(TEXTS[page]):
        if name == "launch":
            assert describe(rest[0], dict(each.split(":=") for each in rest[1:]))
        elif "--intrinsics" in rest:  # they are for 640x480
            run("simulate", "room", "-o", "wide", "--max-frames", 2)
            run(name, "wide", *rest[1:])
        else:
            run(name, *rest, *SMALL.get(name, []))


@pytest.mark.parametrize(
    "page",
    [n for n in TEXTS if examples(TEXTS[n]) and n.startswith("docs/") and "realsense" not in n],
)
def test_examples(page, folder):
    depth, colour = np.full((480, 640), 1500, np.uint16), np.zeros((480, 640, 3), np.uint8)
    frame, slam = next(iter(open_recording("room"))), Slam()
    slam.process(frame)
    names = {"Slam": Slam, "slam": slam, "seconds": 1.0, **vars(frame)}
    names |= {"uint16_millimetres": depth, "uint8_rgb": colour}
    names |= {"mount": np.eye(4), "odom_from_base": np.eye(4)}
    for example in examples(TEXTS[page]):
        exec(example.replace("seed=0, width=640", "seed=0, width=80"), names)


def test_the_example_of_a_reader(folder, monkeypatch):
    reader = {}
    exec(examples(TEXTS["CONTRIBUTING.md"])[0], reader)
    monkeypatch.setattr(formats, "_READERS", [SimpleNamespace(**reader)])
    (scans := Path("scans")).mkdir()
    shutil.copy("room/calibration.txt", scans)
    for kind, ending in (("depth", "depth.png"), ("rgb", "jpg")):
        for index, file in enumerate(sorted(Path("room", kind).iterdir())):
            shutil.copy(file, scans / f"scan-{index}.{ending}")
    last = list(open_recording(scans, depth_scale=5000))[-1]
    monkeypatch.setattr(formats, "_READERS", [formats.tum])
    assert np.array_equal(last.depth, list(open_recording("room"))[-1].depth)


@pytest.mark.parametrize("page", TEXTS)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", TEXTS)
def test_the_modules_that_are_named_exist(page):
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", TEXTS[page]):
        assert (PACKAGE / path).exists() or (ROOT / path).exists(), path


def test_the_diagram_names_real_nodes_and_topics():
    diagram = re.findall(r"```mermaid\n(.*?)```", TEXTS["docs/ros.md"], re.DOTALL)[0]
    source = "".join(file.read_text("utf-8") for file in PACKAGE.glob("ros/**/*.py"))
    declared = {*re.findall(r'Topic\("([^"]+)"', source), *suite.INPUTS.values()}
    arrows = re.findall(r'(\w+) <?(--|-\.) "(.*)" \S+ (\w+)', diagram)
    assert len(arrows) == diagram.count("->") > 0
    for sender, line, label, receiver in arrows:
        assert {sender, receiver} <= {*suite.EXECUTABLES, "sensors", "users"}
        prefix = "elasticfusion/" if line == "-." else ""
        assert {prefix + name for name in re.split(", |<br>", label)} <= declared
