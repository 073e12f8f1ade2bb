"""How a run went and what to try, in plain words: for the terminal and for the page alike."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from elasticfusion_ros.core.grid import NO_FLOOR
from elasticfusion_ros.io.report.losses import explain_loss
from elasticfusion_ros.wording import FrontEnd, Option

Report = Mapping[str, Any]

_BAD_LOST_SHARE = 0.1
_USUAL_SEARCH_FRAMES = 10
_NOTABLE_DEGENERATE_SHARE = 0.25
_NOTABLE_ATE_M, _BAD_ATE_M = 0.1, 0.3


class Grade(str, Enum):
    """Whether the map can be used as it is."""

    GOOD = "good"
    DOUBTFUL = "doubtful"
    BAD = "bad"


@dataclass(frozen=True)
class Verdict:
    """A headline, the facts behind it, and each fault with its remedy."""

    grade: Grade
    headline: str
    facts: str
    advice: list[str]


def judge(report: Report) -> Verdict:
    """Grade a report: by tracking alone, unless it has a comparison with ground truth."""
    frames, lost, ate_m = report["frames"], _lost(report), _ate_m(report)
    apart = _frames_apart(report)
    advice = [*list_warnings(report), *_logged_warnings(report)]
    if not report["surfels"]:
        grade, headline = Grade.BAD, "Nothing was mapped."
        advice = [explain_empty_run(report, refused=False) if frames else "No frame arrived."]
    elif not frames:
        grade, headline = Grade.DOUBTFUL, "No frame arrived: this is the map as it was loaded."
    elif apart > lost and apart + lost > _BAD_LOST_SHARE * frames:
        grade, headline = Grade.BAD, f"The map is in {report['maps']} pieces that never merged."
    elif lost + apart > _BAD_LOST_SHARE * frames:
        grade, headline = Grade.BAD, f"Tracking was lost for {lost / frames:.0%} of this run."
    elif ate_m > _BAD_ATE_M:
        grade, headline = Grade.BAD, "The path is far from the ground truth: do not trust this map."
    elif advice:
        grade, headline = Grade.DOUBTFUL, "The run made a map, but check it before you use it."
    elif report.get("given_poses"):
        grade, headline = Grade.GOOD, "Every frame was fused at its given pose."
    else:
        grade, headline = Grade.GOOD, "The camera was tracked from start to finish."
    facts = f"{report['tracked']:,} of {frames:,} frames have a pose"
    facts += f" in this map, and {apart:,} in others. " if apart else ". "
    if retracted := count_retracted(report):
        facts += f"Closures that proved false and were retracted: {retracted}. "
    if report.get("evaluation"):
        facts += f"The path lies {100 * ate_m:.2f} cm from the ground truth (ATE RMSE)."
    elif report["surfels"]:
        facts += (
            "Accuracy is not measured, for want of ground truth at these poses: look below for "
            "doubled walls or a bent floor, which are the signs of drift."
        )
    front_end = FrontEnd(report.get("front_end", FrontEnd.PYTHON))
    return Verdict(grade, headline, facts, [front_end.word(each) for each in advice])


def list_warnings(report: Report) -> Iterator[str]:
    """Whatever kept frames out of the map or may have distorted it, as message templates."""
    frames = report["frames"]
    if lost := _lost(report):
        yield (
            f"Tracking was lost in {lost} of {frames} frames, which are left out. "
            f"{explain_loss(report)}."
        )
    yield from _unmerged(report)
    if report["degenerate"] > _NOTABLE_DEGENERATE_SHARE * frames:
        yield (
            f"In {report['degenerate']} of {frames} frames the view was too bare to fix the whole "
            "pose, so part of it is a guess: keep corners, furniture or texture in view."
        )
    if _ate_m(report) > _NOTABLE_ATE_M:
        yield (
            f"The path is {100 * _ate_m(report):.0f} cm from the ground truth: check the "
            "intrinsics and the depth scale, return to mapped places so that loops close, or try "
            "the preset 'fine'."
        )
    if report.get("skipped"):
        yield f"Frames skipped as unreadable: {report['skipped']}."
    if uncovered := report.get("without_pose"):
        yield f"Frames skipped because {Option.POSES} does not cover them: {uncovered}."
    if report.get("interrupted"):
        yield "Interrupted: the results hold the frames mapped so far."


def count_retracted(report: Report) -> int:
    """How many of the report's closures were taken back."""
    return sum(closure["retracted"] for closure in report["closures"])


def _unmerged(report: Report) -> Iterator[str]:
    """Where the other maps are, and how to join them."""
    remedy = "load the result, and go on through a place that both have seen"
    numbers = dict(enumerate(report["other_maps"], 2))
    if apart := _frames_apart(report):
        used = [number for number, each in numbers.items() if each["frames"]]
        where = "a map that" if len(used) == 1 else f"{len(used)} maps that"
        files = f"{_files('trajectory_{}.txt', used)} and {_files('map_{}.ply', used)}"
        cause = "" if _lost(report) else f" {explain_loss(report)}."
        yield (
            f"{apart} of {report['frames']} frames are in {where} never merged with this one "
            f"after a break in tracking. They are in {files}. To merge two maps, {remedy}.{cause}"
        )
    if unused := [number for number, each in numbers.items() if not each["frames"]]:
        files = _files("map_{}.ply", unused)
        if report["joined"] is False:
            yield (
                f"This run never recognised the loaded map, which is in {files}, so its own is a "
                f"separate one: {remedy}."
            )
        else:
            yield f"Parts that have not merged with this map are in {files}: {remedy}."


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
        f"{Option.DEPTH_SCALE}, and input.min_depth_m and input.max_depth_m."
    )


def _logged_warnings(report: Report) -> Iterator[str]:
    """The warnings that were logged during the run, which a verdict repeats."""
    yield from (f"In doubt is {doubt}." for doubt in _other_doubts(report))
    if report["volume"] and report["volume"]["halt"]:
        yield report["volume"]["halt"]
    if report.get("grid_has_floor") is False:
        yield NO_FLOOR


def _lost(report: Report) -> int:
    """The frames with no pose in any map, unless they are the few that find a loaded map."""
    lost = int(report["frames"] - report["tracked"]) - _frames_apart(report)
    return 0 if lost == report["search_frames"] <= _USUAL_SEARCH_FRAMES else lost


def _frames_apart(report: Report) -> int:
    return sum(each["frames"] for each in report["other_maps"])


def _ate_m(report: Report) -> float:
    return float(report["evaluation"]["ate_rmse_m"]) if report.get("evaluation") else 0.0


def _other_doubts(report: Report) -> list[str]:
    """The report's doubts, less the one that is already given as the cause of a loss."""
    named = explain_loss(report) if _lost(report) or _frames_apart(report) else ""
    return [doubt for doubt in report.get("doubts", ()) if doubt not in named]
