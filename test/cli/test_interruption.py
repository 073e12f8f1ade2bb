import json
import signal

import pytest

from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.slam import Slam


def signal_before(monkeypatch, method, call, number):
    """Have the signal arrive as the given call of a method of Slam begins."""
    original, calls = getattr(Slam, method), []

    def signalled(*arguments, **named):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(number)
        return original(*arguments, **named)

    monkeypatch.setattr(Slam, method, signalled)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU])
def test_the_frame_is_finished_and_saved_despite_a_second_signal(
    elasticfusion, recording, out, monkeypatch, number
):
    handler = signal.getsignal(number)
    signal_before(monkeypatch, "process", 12, number)
    signal_before(monkeypatch, "export", 1, number)
    assert elasticfusion("run", recording, "-o", out).status == 130
    report = json.loads((out / "report.json").read_text())
    assert (report["frames"], report["interrupted"]) == (12, True)
    assert len(read_trajectory(out / "trajectory.txt")) == 12
    assert (out / "map.ply").stat().st_size > 100_000
    assert signal.getsignal(number) is handler


def test_a_signal_while_kernels_load_writes_nothing(elasticfusion, recording, out, monkeypatch):
    signal_before(monkeypatch, "__init__", 1, signal.SIGINT)
    assert elasticfusion("run", recording, "-o", out).status == 130
    assert not out.exists()
