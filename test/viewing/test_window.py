"""`view` and `run --view` in a real window, under Xvfb."""

import json
import re
import sys

import numpy as np
import pytest
from desktop import PROGRAMS, Desktop

from elasticfusion_ros.cli.main import main
from elasticfusion_ros.io.exports.colouring import COLOURINGS, coloured
from elasticfusion_ros.viewer import link
from elasticfusion_ros.viewer.scenes import read_scene

STAGE, PANEL = np.s_[40:720, 400:1160], np.s_[60:330, 10:320]


@pytest.fixture
def desktop(tmp_path):
    pytest.importorskip("open3d")
    if not all(PROGRAMS) or sys.platform != "linux":
        pytest.skip("Xvfb and xdotool are not installed")
    opened = Desktop(tmp_path)
    yield opened
    opened.close()


def shades(pixels):
    return len(np.unique(pixels.reshape(-1, 3) // 16, axis=0))


def count(pixels, *strong):
    """Of the pixels in which just these channels are strong."""
    return np.where(np.isin(range(3), strong), pixels > 150, pixels < 110).all(axis=2).sum()


@pytest.mark.slow
def test_a_result_is_shown_recoloured_and_turned(desktop, results):
    def stage():
        return desktop.screenshot()[STAGE]

    viewer = desktop.start("view", results)
    desktop.wait_for(lambda: shades(stage()) > 100 and count(stage(), 1, 2) > 20)  # the camera
    assert "points shown" in desktop.title()
    assert count(stage(), 0, 2) < 20 and count(stage(), 1) < 2000
    desktop.press("g")
    desktop.wait_for(lambda: count(stage(), 0, 2) > 500)  # the graph
    desktop.press("5")
    desktop.wait_for(lambda: count(stage(), 1) > 10_000)  # what is active
    before = stage()
    desktop.xdotool("mousemove", 700, 400, "mousedown", 1, "sleep", 0.3, "mousemove", 850, 420)
    desktop.wait_for(lambda: (np.abs(stage() - before).max(axis=2) > 30).mean() > 0.05)
    desktop.xdotool("mouseup", 1)
    desktop.press("q")
    assert viewer.wait(60) == 0


def test_a_live_run_pauses_steps_saves_and_is_saved_when_the_window_closes(desktop, tmp_path):
    out = tmp_path / "out"

    def paused_at():
        found = re.search(r"Frame (\d+), \w+, paused", desktop.title())
        return int(found[1]) if found else 0

    def frames():
        return (out / "report.json").exists() and json.loads((out / "report.json").read_text())

    run = desktop.start("demo", "--scene", "back-and-forth", "-o", out, "--view")
    desktop.wait_for(lambda: re.search(r"Frame \d\d", desktop.title()))
    desktop.press("space")
    frame = desktop.wait_for(paused_at)
    desktop.wait_for(
        lambda: min(shades(desktop.screenshot()[part]) for part in (STAGE, PANEL)) > 60
    )
    desktop.press("s")
    assert desktop.wait_for(frames)["frames"] == frame
    desktop.press("n")
    desktop.wait_for(lambda: paused_at() == frame + 1)
    desktop.press("q")
    assert run.wait(60) == 130
    assert frames()["frames"] == frame + 1 and frames()["interrupted"]


@pytest.mark.parametrize("command", ["view", "demo"])
@pytest.mark.parametrize("lack", ["a display", "Open3D"])
def test_what_a_window_lacks_is_said_before_any_work(
    monkeypatch, capsys, results, tmp_path, command, lack
):
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setenv("DISPLAY", "" if lack == "a display" else "unused")
    monkeypatch.setattr(link, "find_spec", lambda _: None if lack == "Open3D" else True)
    arguments = [str(results)] if command == "view" else ["--view", "-o", str(tmp_path / "out")]
    with pytest.raises(SystemExit) as stop:
        main([command, *arguments])
    message = " ".join(capsys.readouterr().err.split())
    assert stop.value.code == 2 and f"needs {lack}:" in message and "in a browser" in message
    assert not (tmp_path / "out").exists()


def test_a_saved_map_is_shown_as_its_run_left_it(mapped, results):
    scene = read_scene(results)
    assert np.array_equal(scene.cloud.positions, mapped.cloud().positions)
    assert np.array_equal(scene.cloud.active, mapped.cloud().active)
    assert 0.2 < scene.cloud.active.mean() < 0.9
    assert len(scene.trajectory) == mapped.report()["tracked"] and len(scene.graph_nodes) > 20
    colourings = {name: coloured(scene.cloud, name) for name in COLOURINGS}
    assert len({colours.tobytes() for colours, _ in colourings.values()}) == len(COLOURINGS)
    assert "directional" in colourings["segment"][1]
