"""How a run went and what to try, in plain words: for the terminal and for the page alike."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import NO_FLOOR
from elasticfusion_ros.core.timeline import Timeline
from elasticfusion_ros.io.report.losses import explain_loss
from elasticfusion_ros.io.sources.realsense import FELL_SILENT
from elasticfusion_ros.wording import FrontEnd, Option

if TYPE_CHECKING:  # it loads Numba, which a refusal need not wait for
    from elasticfusion_ros.io.report.checks.inspection import Inspection

Report = Mapping[str, Any]

_NOTABLE_MISSING_SHARE, _BAD_MISSING_SHARE = 0.05, 0.25  # of the frames: lost, or in other maps
_USUAL_SEARCH_FRAMES = 10
_NOTABLE_DROPPED_SHARE = 0.1
_NOTABLE_DEGENERATE_SHARE = 0.25
_NOTABLE_ATE_M, _BAD_ATE_M = 0.1, 0.3
# The other causes were worked round, leave the map's shape alone, or count by the frames they cost.
_CASTING_DOUBT = {
    Cause.INCONSISTENT,
    Cause.POSES,
    Cause.COLOUR_FIT,
    Cause.DEPTH_SHAPE,
    Cause.MOUNT,
    Cause.INTRINSICS,
    Cause.DEGENERATE,
    Cause.UNCHECKED,
    Cause.GROUND_TRUTH,
}


class Grade(str, Enum):
    """Whether the map can be used as it is."""

    GOOD = "good"
    DOUBTFUL = "doubtful"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class History:
    """What was seen along the way."""

    findings: Sequence[Finding]  # of the recording, the leveller and the tracker
    timeline: Timeline
    stamps_apart: Array  # of the frames in other maps


def judge(report: Report, history: History, inspection: "Inspection") -> dict[str, Any]:
    """The report's `verdict`."""
    timeline, stamps_apart = history.timeline, history.stamps_apart
    stamps_lost = timeline.stamps[timeline.lost & ~np.isin(timeline.stamps, stamps_apart)]
    findings = [
        *history.findings,
        *inspection.findings,
        *_losses(report, stamps_lost),
        *_unmerged(report, stamps_apart),
        *_other_findings(report, timeline),
    ]
    grade, headline = _grade(report, findings, inspection)
    word = FrontEnd(report.get("front_end", FrontEnd.PYTHON)).word
    return {
        "grade": grade.value,
        "headline": headline,
        "findings": [
            {
                "cause": getattr(each.cause, "value", each.cause),
                "message": word(each.message),
                "stamps": [float(stamp) for stamp in each.stamps],
            }
            for each in findings
        ],
        "notes": [word(each) for each in _notes(report)],
        "checks": inspection.figures,
    }


def _grade(
    report: Report, findings: Sequence[Finding], inspection: "Inspection"
) -> tuple[Grade, str]:
    frames, lost, apart = report["frames"], _lost(report), _frames_apart(report)
    if not report["surfels"]:
        return Grade.FAILED, "Nothing was mapped."
    if not frames:
        return Grade.DOUBTFUL, "No frame arrived: this is the map as it was loaded."
    if lost + apart > _BAD_MISSING_SHARE * frames:
        if apart > lost:
            return Grade.FAILED, f"The map is in {report['maps']} pieces that never merged."
        return Grade.FAILED, f"Tracking was lost for {(lost + apart) / frames:.0%} of this run."
    if inspection.is_broken:
        return Grade.FAILED, "The map contradicts its own images: do not trust it."
    if _ate_m(report) > _BAD_ATE_M:
        return Grade.FAILED, "The path is far from the ground truth: do not trust this map."
    if (
        lost + apart > _NOTABLE_MISSING_SHARE * frames
        or report["joined"] is False
        or (report["volume"] and report["volume"]["halt"])
        or any(each.cause in _CASTING_DOUBT for each in findings)
    ):
        return Grade.DOUBTFUL, "The run made a map, but check it before you use it."
    return Grade.GOOD, "The map agrees with what the camera saw."


def _losses(report: Report, stamps: Array) -> Iterator[Finding]:
    frames, cause = report["frames"], report["loss_cause"]
    if frames and not report["surfels"]:
        yield Finding(cause or "no_depth", explain_empty_run(report, refused=False), tuple(stamps))
    elif lost := _lost(report):
        message = f"Tracking was lost in {lost} of {frames} frames, which are left out."
        yield Finding(cause, f"{message} {explain_loss(report)}.", tuple(stamps))


def _other_findings(report: Report, timeline: Timeline) -> Iterator[Finding]:
    if report["degenerate"] > _NOTABLE_DEGENERATE_SHARE * report["frames"]:
        yield Finding(
            Cause.DEGENERATE,
            f"In {report['degenerate']} of {report['frames']} frames the view was too bare to fix "
            "the whole pose, so part of it is a guess: keep corners, furniture or texture in view.",
            tuple(timeline.stamps[timeline.degenerate]),
        )
    if _ate_m(report) > _NOTABLE_ATE_M:
        yield Finding(
            Cause.GROUND_TRUTH,
            f"The path is {100 * _ate_m(report):.0f} cm from the ground truth: check the "
            "intrinsics and the depth scale, return to mapped places so that loops close, or try "
            "the preset 'fine'.",
        )
    for doubt in report.get("doubts", ()):
        yield Finding(Cause.INTRINSICS, f"The map may suffer from {doubt}.")


def _notes(report: Report) -> Iterator[str]:
    """What else a user should know of the run."""
    if report.get("skipped"):
        yield f"Frames skipped as unreadable: {report['skipped']}."
    if (dropped := report.get("dropped", 0)) > _NOTABLE_DROPPED_SHARE * report["frames"]:
        yield (
            f"The camera took {dropped} more frames than could be mapped: close other programs, or "
            f"keep them all with {Option.RECORD} and map the bag."
        )
    if report.get("disconnected"):
        yield FELL_SILENT
    if uncovered := report.get("without_pose"):
        yield f"Frames skipped because {Option.POSES} does not cover them: {uncovered}."
    if report.get("interrupted"):
        yield "Interrupted: the results hold the frames mapped so far."
    if report["volume"] and report["volume"]["halt"]:
        yield report["volume"]["halt"]
    if report.get("grid_has_floor") is False:
        yield NO_FLOOR


def describe_facts(report: Report) -> str:
    """The figures behind the verdict."""
    facts, apart = f"{report['tracked']:,} of {report['frames']:,} frames", _frames_apart(report)
    facts += f" have a pose in this map, and {apart:,} in others." if apart else " have a pose."
    if retracted := count_retracted(report):
        facts += f" Closures that proved false and were retracted: {retracted}."
    if report.get("evaluation"):
        facts += f" The path lies {100 * _ate_m(report):.2f} cm from the ground truth (ATE RMSE)."
    if pairs := report["verdict"]["checks"].get("pairs"):
        facts += f" {pairs:,} pairs of keyframes were held against each other."
    return facts


def count_retracted(report: Report) -> int:
    """How many of the report's closures were taken back."""
    return sum(closure["retracted"] for closure in report["closures"])


def _unmerged(report: Report, stamps: Array) -> Iterator[Finding]:
    """Where the other maps are, and how to join them."""
    remedy = "load the result, and go on through a place that both have seen"
    numbers, is_repair = dict(enumerate(report["other_maps"], 2)), "repair" in report
    remedy += ", or link two of their keyframes with `elasticfusion edit`" * is_repair
    robots = report.get("robots", {})
    elsewhere = " and ".join(f"'{name}'" for name, each in robots.items() if not each["tracked"])
    if robots and not is_repair:
        remedy = "send one robot through a place that another has seen, or give it an initialpose"
    if apart := _frames_apart(report):
        used = [number for number, each in numbers.items() if each["frames"]]
        where = "a map that" if len(used) == 1 else f"{len(used)} maps that"
        files = f"{_files('trajectory_{}.txt', used)} and {_files('map_{}.ply', used)}"
        cause = "" if _lost(report) or is_repair or robots else f" {explain_loss(report)}."
        when = "" if is_repair or robots else " after a break in tracking"
        when += f", among them all of {elsewhere}" * bool(elsewhere)
        yield Finding(
            Cause.UNMERGED,
            f"{apart} of {report['frames']} frames are in {where} never merged with this one"
            f"{when}. They are in {files}. To merge two maps, {remedy}.{cause}",
            tuple(stamps),
        )
    if unused := [number for number, each in numbers.items() if not each["frames"]]:
        files = _files("map_{}.ply", unused)
        if report["joined"] is False:
            message = (
                f"This run never recognised the loaded map, which is in {files}, so its own is a "
                f"separate one: {remedy}."
            )
        else:
            message = f"Parts that have not merged with this map are in {files}: {remedy}."
        yield Finding(Cause.UNMERGED, message)


def _files(pattern: str, numbers: list[int]) -> str:
    """The numbers follow one another."""
    return " to ".join(pattern.format(each) for each in sorted({numbers[0], numbers[-1]}))


def explain_empty_run(report: Report, localize: bool = False, refused: bool = True) -> str:
    """The cause and the remedy as a message template, for a run with no surfel or no pose."""
    outcome = ", so nothing was written" if refused else ""
    if report["joined"] is not None and not report["tracked"]:
        return (
            f"None of the {report['frames']} frames was recognised in the loaded map{outcome}: "
            f"start where the map was made, and check {Option.INTRINSICS} and {Option.DEPTH_SCALE}"
            + (f"; or leave out {Option.LOCALIZE} to map a new place." if localize else ".")
        )
    if report["tracked"]:
        return (
            f"No surface was seen often enough in the {report['tracked']} tracked frames{outcome}: "
            f"give more frames, or lower mapping.stable_confidence{Option.WITH_SETTING}."
        )
    return (
        f"No frame had enough depth in range{outcome}: check the depth images, "
        f"{Option.DEPTH_SCALE}, and input.min_depth_m and input.max_depth_m. Of a stereo pair, "
        "check that left and right are not swapped."
    )


def _lost(report: Report) -> int:
    """The frames with no pose in any map, unless they are the few that find a loaded map."""
    lost = int(report["frames"] - report["tracked"]) - _frames_apart(report)
    return 0 if lost == report["search_frames"] <= _USUAL_SEARCH_FRAMES else lost


def _frames_apart(report: Report) -> int:
    return sum(each["frames"] for each in report["other_maps"])


def _ate_m(report: Report) -> float:
    return float(report["evaluation"]["ate_rmse_m"]) if report.get("evaluation") else 0.0
