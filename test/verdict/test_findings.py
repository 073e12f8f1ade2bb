"""How losses and doubts become findings, and what those do to the grade."""

import json
import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from elasticfusion_ros import Slam
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.io.report.checks.thumbnails import Thumbnails
from elasticfusion_ros.io.report.doubts import doubt_findings
from elasticfusion_ros.io.sources.tum_writer import write_tum
from elasticfusion_ros.ros.verdict_watch import VerdictWatch
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.wording import Option


@pytest.fixture(scope="module")
def frames():
    return list(map(simulate("room", width=160).frame, range(40)))


def run(frames, blind=()):
    slam = Slam()
    for index, frame in enumerate(frames):
        slam.process(replace(frame, depth=frame.depth * (index not in blind)))
    return slam


@pytest.mark.parametrize(("count", "grade"), [(1, "good"), (5, "doubtful"), (15, "failed")])
def test_lost_frames_count_by_their_share(frames, count, grade):
    verdict = run(frames, blind=range(40 - count, 40)).report()["verdict"]
    (finding,) = verdict["findings"]
    assert (verdict["grade"], finding["cause"]) == (grade, "no_depth")
    assert finding["stamps"] == [each.stamp for each in frames[-count:]]


@pytest.mark.parametrize("cause", ["dark", "projector", "self_view", "colour_fit"])
def test_a_handful_of_doubted_frames_is_no_finding(cause):
    assert doubt_findings({cause: range(20)}, 1400) == doubt_findings({cause: range(4)}, 40) == []
    (finding,) = doubt_findings({cause: range(25)}, 60)
    assert (finding.cause, len(finding.stamps)) == (cause, 25)


def test_the_trackers_doubts_reach_the_report(frames, monkeypatch):
    slam = Slam()
    locate = slam.backend.locate
    monkeypatch.setattr(
        slam.backend, "locate", lambda pose: locate(replace(pose, doubts=("dark",)))
    )
    for frame in frames[:10]:
        slam.process(frame)
    verdict = slam.report()["verdict"]
    assert (
        verdict["findings"][0]["cause"] == "dark"
        and "In 10 of 10" in verdict["findings"][0]["message"]
    )


def test_a_fault_that_was_worked_round_is_named_and_leaves_the_grade(frames):
    slam = run(frames[:10])
    slam.add_findings([Finding(Cause.CLOCK, f"The clock steps back: check {Option.EVERY}.")] * 2)
    verdict = slam.report({"front_end": "command_line"})["verdict"]
    assert verdict["grade"] == "good"
    assert verdict["findings"] == [
        {"cause": "clock", "message": "The clock steps back: check --every.", "stamps": []}
    ]


def test_the_terminal_the_report_and_the_page_agree(frames, tmp_path, capsys):
    truth = simulate("room", width=160).ground_truth
    write_tum(tmp_path / "in", frames, replace(truth, poses=truth.poses @ np.diag([1, -1, -1, 1])))
    poses, out = tmp_path / "in" / "groundtruth.txt", tmp_path / "out"
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(tmp_path / "in"), "--poses", str(poses), "-o", str(out)])
    verdict, said = json.loads((out / "report.json").read_text())["verdict"], capsys.readouterr()
    assert verdict["grade"] != "good" and f"Verdict: {verdict['grade']}." in said.out
    assert (
        verdict["findings"][0]["cause"] == "poses" and verdict["findings"][0]["message"] in said.err
    )
    assert f'id="grade">{verdict["grade"]}<' in (out / "report.html").read_text()


def test_a_check_that_runs_out_of_memory_does_not_cost_the_map(frames, tmp_path):
    slam = run(frames[:5])
    with mock.patch.object(Thumbnails, "of", side_effect=MemoryError):
        assert "map.ply" in slam.export(tmp_path)
    verdict = json.loads((tmp_path / "report.json").read_text())["verdict"]
    assert (verdict["grade"], verdict["findings"][0]["cause"]) == ("doubtful", "unchecked")


def test_a_growing_map_is_watched_on_another_thread(frames):
    assert VerdictWatch(Slam().backend).figures() == {"verdict": None, "findings": ""}
    watch = VerdictWatch(run(frames[:20], blind=(18, 19)).backend)
    assert watch.latest() is None
    while not watch.latest():
        time.sleep(0.01)
    figures = watch.figures()
    assert (figures["verdict"], figures["findings"]) == ("doubtful", "no_depth")
    assert "lost in 2 of 20" in figures["finding.no_depth"]
