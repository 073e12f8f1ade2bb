"""What the commands say about a recording, a run and its errors."""

import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.io.report.evaluation import Evaluation
from elasticfusion_ros.io.report.verdict import count_retracted
from elasticfusion_ros.io.sources import Recording
from elasticfusion_ros.wording import FrontEnd

_log = logging.getLogger(__name__)
_FEW_RAYS = 100


def describe_recording(recording: Recording) -> str:
    """What was found, and where each figure came from."""
    if len(recording.cameras) > 1:
        parts = recording.cameras.items()
        return "\n".join(f"Camera '{name}', {describe_recording(part)}" for name, part in parts)
    camera = recording.camera
    count = "frames" if recording.is_live else f"{recording.expected_frames} frames"
    details = "".join(f"{name.title()}: {text}\n" for name, text in recording.details.items())
    scale = f"Depth scale {recording.depth_scale:g}, from {recording.depth_scale_origin.template}"
    return (
        f"{recording.layout}: {count} of {camera.width}x{camera.height}\n{details}"
        f"Intrinsics {camera.fx:g} {camera.fy:g} {camera.cx:g} {camera.cy:g}, "
        f"from {recording.intrinsics_origin.template}\n"
        + (f"Baseline {recording.baseline_m:.4g} m" if recording.baseline_m else scale)
    )


def recording_facts(recording: Recording) -> dict[str, Any]:
    """The recording's layout, camera and depth scale, for report.json."""
    return {
        "layout": recording.layout,
        **recording.details,
        **({"fps": recording.fps} if recording.fps else {}),
        **({"baseline_m": recording.baseline_m} if recording.baseline_m else {}),
        "camera": asdict(recording.camera),
        "intrinsics_origin": FrontEnd.COMMAND_LINE.word(recording.intrinsics_origin),
        "depth_scale": recording.depth_scale,
        "depth_scale_origin": FrontEnd.COMMAND_LINE.word(recording.depth_scale_origin),
    }


def missed_frames(recording: Recording) -> dict[str, int]:
    """What the latest pass did not give, for report.json."""
    live = {"dropped": recording.dropped, "disconnected": recording.disconnected}
    return {"skipped": recording.skipped, **(live if recording.is_live else {})}


def describe_run(report: Mapping[str, Any], elapsed_s: float) -> str:
    """The main figures of a report."""
    dropped = f". Dropped: {report['dropped']}" if "dropped" in report else ""
    return (
        f"Tracked {report['tracked']} of {report['frames']} frames in {elapsed_s:.1f} s "
        f"({report['frame_ms']['mean']:.1f} ms per frame, without reading){dropped}\n"
        f"The map has {report['surfels']:,} {_describe_points(report)}. Loops closed: "
        f"{report['local_loops']} local, {report['global_loops']} global. "
        f"Relocalisations: {report['relocalisations']}"
        + (f". Retracted as false: {false}" if (false := count_retracted(report)) else "")
    )


def show_results(report: Mapping[str, Any], written: list[str], output: Path) -> None:
    """The files, the warnings, and last the verdict."""
    terminal.show(f"Wrote {', '.join(written)} to {output}")
    for warning in list_warnings(report):
        _log.warning("%s", warning)
    terminal.show(describe_verdict(report["verdict"]))


def show_rework(report: Mapping[str, Any], written: list[str], output: Path) -> None:
    """What `refine`, `merge` or `edit` did, and then the results."""
    terminal.show((report.get("refinement") or report["repair"])["message"])
    if errors := report["evaluation"]:
        terminal.show(f"ATE RMSE {100 * errors['ate_rmse_m']:.2f} cm")
    show_results(report, written, output)


def describe_verdict(verdict: Mapping[str, Any]) -> str:
    """The grade, as `report.json` and the page give it."""
    causes = ", ".join(dict.fromkeys(each["cause"] for each in verdict["findings"]))
    return f"Verdict: {verdict['grade']}. {verdict['headline']}" + (causes and f" Found: {causes}")


def list_warnings(report: Mapping[str, Any]) -> list[str]:
    """The verdict's findings and notes, less the halt of a volume, which was told at the time."""
    verdict, halt = report["verdict"], report["volume"] and report["volume"]["halt"]
    findings = [each["message"] for each in verdict["findings"]]
    return findings + [each for each in verdict["notes"] if each != halt]


def _describe_points(report: Mapping[str, Any]) -> str:
    if not (volume := report["volume"]):
        return "surfels"
    parts = f"{volume['volumes']} submaps" if report["model"] == "submaps" else "a volume"
    return f"points in {parts} of {volume['blocks']:,} blocks"


def describe_level(level: Mapping[str, Any]) -> str:
    """What the map was levelled by, if anything."""
    source = {"tf": "TF", "floor": "the floor"}.get(level["source"], level["source"])
    if source == "loaded":
        return "The map keeps the frame that it was saved in"
    if source is None:
        return "No floor was in sight, so the map keeps the first camera's frame"
    return f"Levelled by {source}" + ("" if level["floor"] else "; no floor was in sight for z = 0")


def describe_lights(lights: Mapping[str, int]) -> str:
    """How many lights were found, or why there may be none."""
    if count := lights["found"]:
        return f"Found {count} light{'s' * (count > 1)}; saw {lights['rays']:,} reflected rays"
    if lights["rays"] < _FEW_RAYS:
        return (
            "Found no light, and hardly any highlight. Highlights show in colour images of a "
            "glossy surface, while the camera moves sideways."
        )
    return (
        f"Found no light: too few of the {lights['rays']:,} reflected rays met anything bright. "
        "The camera must see the lamp itself, with depth, as well as its highlights."
    )


def describe_errors(evaluation: Evaluation, pose_count: int) -> str:
    """ATE and RPE; `pose_count` includes the poses that have no ground truth."""
    ate = (
        f"ATE RMSE {100 * evaluation.ate_rmse_m:.2f} cm (mean {100 * evaluation.ate_mean_m:.2f}, "
        f"median {100 * evaluation.ate_median_m:.2f}, max {100 * evaluation.ate_max_m:.2f}) "
        f"over {len(evaluation.stamps)} of {pose_count} poses"
    )
    if evaluation.rpe_rmse_m is None:
        return f"{ate}\nRPE needs poses that are one second apart"
    return (
        f"{ate}\nRPE RMSE {100 * evaluation.rpe_rmse_m:.2f} cm and "
        f"{evaluation.rpe_rmse_deg:.2f} degrees per second"
    )
