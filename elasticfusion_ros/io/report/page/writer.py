"""Fills the template. It escapes every value, so names of files and topics stay text."""

import io
import logging
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.exports.export import PAGE_FILE, REPORT_FILE, Writers
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.exports.picture import behind, render
from elasticfusion_ros.io.exports.thinning import spread, thinned
from elasticfusion_ros.io.floor_plan import plan_of, write_svg
from elasticfusion_ros.io.report.page import orbit
from elasticfusion_ros.io.report.page.charts import charts
from elasticfusion_ros.io.report.page.drawing import data_url, file_url
from elasticfusion_ros.io.report.page.graph import edges_by_kind
from elasticfusion_ros.io.report.page.loops import album
from elasticfusion_ros.io.report.page.plans import plans
from elasticfusion_ros.io.report.page.shading import readable
from elasticfusion_ros.io.report.verdict import count_retracted, describe_facts
from elasticfusion_ros.wording import FrontEnd

_log = logging.getLogger(__name__)
_PICTURE_SIZE = 480, 320
_PICTURES = 3
_SLATE = 65, 74, 89  # neither a white wall nor a black screen is lost on it
_MAX_CLOSURES = 200
_SHOWN_ELSEWHERE = "closures", "doubts", "input", "other_maps", "settings", "verdict"


def page_writers(outcome: Outcome) -> Writers:
    """The writer of `report.html`, by file name."""
    return {PAGE_FILE: lambda file: file.write(_page_or_apology(outcome))}


def _page_or_apology(outcome: Outcome) -> bytes:
    try:
        text = page(outcome)
    except Exception as error:  # the results are written together: a picture must not cost the map
        _log.warning("%s could not be drawn (%r); the other results are whole.", PAGE_FILE, error)
        text = f"<!doctype html><p>This page could not be drawn. The figures are in {REPORT_FILE}."
    return text.encode(errors="backslashreplace")  # a file's name need not be valid Unicode


def page(outcome: Outcome) -> str:
    """The whole of `report.html`."""
    report, cloud = outcome.report, readable(thinned(outcome.cloud, orbit.MAX_POINTS))
    source = dict(_flattened({"input": report.get("input", {})}))
    name = source.get("input.path") or source.get("input.scene")
    figures = {key: value for key, value in report.items() if key not in _SHOWN_ELSEWHERE}
    return _template().render(
        report=report,
        name=name and (PurePath(name).name or name),
        verdict=report["verdict"],
        facts=describe_facts(report),
        shown=len(cloud),
        orbit=orbit.orbit_data(outcome, cloud) if len(cloud) else None,
        pictures=_pictures(outcome, cloud),
        plans=plans(outcome, cloud),
        album=album(outcome),
        edges=edges_by_kind(outcome.graph),
        floor_plan=_floor_plan(outcome, cloud) if len(cloud) else None,
        charts=charts(outcome),
        lights=[light.as_json() for light in outcome.lights],
        closures=sorted(report["closures"], key=lambda each: not each["retracted"])[:_MAX_CLOSURES],
        retracted=count_retracted(report),
        source={key.removeprefix("input."): value for key, value in source.items()},
        figures=dict(_flattened({**figures, "verdict.checks": report["verdict"]["checks"]})),
        settings=dict(_flattened(report["settings"])),
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["verbatim"] = lambda name: (files(__package__) / name).read_text("utf-8")
    return environment.get_template("page.html")


def _pictures(outcome: Outcome, cloud: Cloud) -> dict[str, str]:
    """Pictures of the map from just behind the camera along its path, by caption."""
    pictures = {}
    for index in spread(len(outcome.trajectory), _PICTURES) if len(cloud) else ():
        view = behind(outcome.trajectory.poses[index], outcome.camera)
        image = render(
            cloud, map_from_view=view, size=_PICTURE_SIZE, field_of_view_deg=70, background=_SLATE
        )
        pictures[f"From behind frame {outcome.tracked_frames[index]:,}"] = data_url(image)
    return pictures


def _floor_plan(outcome: Outcome, cloud: Cloud) -> dict[str, str]:
    """Its image, or the reason why there is none."""
    try:
        write_svg(file := io.BytesIO(), plan_of(cloud, outcome.positions))
    except InputError as error:
        return {"reason": FrontEnd(outcome.report.get("front_end", "python")).word(error)}
    return {"url": file_url(file.getvalue(), "svg+xml")}


def _flattened(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, bool):
            yield f"{prefix}{key}", str(value).lower()
        elif value is not None:
            yield f"{prefix}{key}", f"{value:.6g}" if isinstance(value, float) else str(value)
