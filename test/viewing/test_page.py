"""report.html in a real browser."""

import re
from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

pytest.importorskip("selenium")

from chromium import PROGRAMS, Browser
from selenium.webdriver import ActionChains

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.io.exports.outcome import Outcome
from elasticfusion_ros.io.report.page.writer import page

BACKGROUND = 0x41, 0x4A, 0x59


@pytest.fixture(scope="module")
def browser():
    if not all(PROGRAMS):
        pytest.skip("Chromium and its driver are not installed")
    with Browser() as opened:
        yield opened


def differing(one, other):
    return (np.abs(one - other).max(axis=2) > 12).mean()


def test_the_map_is_drawn_offline_and_dragging_turns_it(browser, results):
    browser.open(results / "report.html")
    first = browser.canvas()
    assert 0.1 < differing(first, BACKGROUND) < 0.9
    assert len(np.unique(first.reshape(-1, 3) // 16, axis=0)) > 100

    drag = ActionChains(browser).drag_and_drop_by_offset(browser.one("canvas"), 120, 20)
    assert differing(browser.canvas(after=drag.perform), first) > 0.1
    assert differing(browser.canvas(after=browser.one("#reset").click), first) < 0.01
    assert differing(browser.canvas(after=browser.one("#byNormals").click), first) > 0.1
    assert browser.complaints() == []
    assert browser.requests() == [(results / "report.html").as_uri()]


def test_it_leads_with_a_verdict_and_shows_what_the_run_has(browser, results, mapped):
    browser.open(results / "report.html")
    report, verdict = mapped.report(), browser.one("body > :first-child").text
    assert f"lost in {report['frames'] - report['tracked']} of 120 frames" in verdict
    assert "too little depth" in verdict and "cm from the ground truth" in verdict
    legends = " ".join(each.text for each in browser.all("#plans .legend")).lower()
    assert all(word in legends for word in ("ground truth", "loop", "lost"))
    assert len(browser.all("#plans svg")) == 4 and len(browser.all("#charts svg")) == 2
    assert len(browser.all("img:not([alt^=Keyframe])")) == 4
    assert all(each.get_property("naturalWidth") > 0 for each in browser.all("img"))
    assert "mapping.active_window_s5" in browser.one("#details").get_property("textContent")
    assert not browser.all("#lights")


def test_the_graph_is_drawn_with_its_loops(browser, results, mapped):
    browser.open(results / "report.html")
    graph = mapped.backend.atlas.graph
    loops = np.count_nonzero((graph.edges["kind"] >= EdgeKind.LOCAL) & ~graph.edges["retracted"])
    for style, count in (".keyframe", len(graph.poses)), (".edge.loop", loops):
        assert browser.one(f"#plans path{style}").get_attribute("d").count("M") == count > 0

    def blue(pixels):
        return np.count_nonzero(np.abs(pixels - (0x2F, 0x8C, 0xFF)).max(axis=2) < 30)

    before = blue(browser.canvas())
    assert blue(browser.canvas(after=browser.one("#graph").click)) > before + 20
    assert "Loop" in browser.one("#graphKey").text and browser.complaints() == []


def test_the_floor_plan_has_the_rooms_lengths(browser, results):
    browser.open(results / "report.html")
    svg = b64decode(browser.one("#floor-plan img").get_attribute("src").partition(",")[2])
    lengths_m = sorted(map(float, ElementTree.fromstring(svg).find("*[@id='lengths']").itertext()))
    assert lengths_m == pytest.approx([4.6, 4.6, 5.2, 5.2], abs=0.03)


def with_cloud(mapped, cloud, **report):
    timeline = mapped.backend.statistics.timeline(np.ones(len(mapped.trajectory()), bool))
    return page(Outcome(mapped.report() | report, mapped.trajectory(), cloud, timeline))


def test_two_clicks_measure_a_known_distance(browser, mapped, tmp_path):
    """A red and a green patch, above a floor that must not be picked."""
    x, y = np.mgrid[0:3:0.02, -1.5:1.5:0.02].reshape(2, -1)
    spots = {(255, 0, 0): (0.8, -0.5, 0.7), (0, 255, 0): (2.0, 0.4, 1.1)}
    square = np.column_stack([x - 1.5, y, 0 * x])[::7] / 12
    positions = np.vstack([np.column_stack([x, y, 0 * x]), *(square + at for at in spots.values())])
    colours = np.repeat([(200, 200, 200), *spots], [len(x), len(square), len(square)], axis=0)
    ones = np.ones(len(positions), np.float32)
    up = np.outer(ones, np.float32([0, 0, 1]))
    cloud = Cloud(np.float32(positions), up, np.uint8(colours), 0.015 * ones, ones)
    refinement = {"kept": "online", "message": "The <b>online</b> map was kept."}
    (file := tmp_path / "report.html").write_text(with_cloud(mapped, cloud, refinement=refinement))
    browser.open(file)
    assert browser.one("#refinement").text == refinement["message"]
    assert "no wall" in browser.one("#floor-plan").text

    pixels, canvas = browser.canvas(after=browser.one("#measure").click), browser.one("canvas")

    def click(pixel):
        down, right = np.rint(pixel - np.divide(pixels.shape[:2], 2)).astype(int).tolist()
        ActionChains(browser, 0).move_to_element_with_offset(canvas, right, down).click().perform()
        return browser.one("#distance").text

    red, green = (np.argwhere(np.abs(pixels - c).max(axis=2) < 55).mean(axis=0) for c in spots)
    assert "no surface" in click(np.array([4, pixels.shape[1] - 8])) and "second" in click(red)
    whole_m, level_m, rise_m = map(float, re.findall(r"([\d.]+) m", click(green)))
    assert (whole_m, level_m) == pytest.approx((np.hypot(1.5, 0.4), 1.5), abs=0.03)
    assert rise_m == pytest.approx(0.4, abs=0.002) and browser.complaints() == []


def test_other_maps_and_retracted_closures_are_shown(browser, split, tmp_path):
    split.export(tmp_path)
    browser.open(tmp_path / "report.html")
    assert "2 pieces" in browser.one("h1").text and "map_2.ply" in browser.one("#verdict ul").text
    assert "map_2.ply" in browser.all("#plans figcaption")[-1].text
    assert "Closure retracted" in browser.one("#plans .legend").text
    assert "never merged" in browser.one("#charts .legend").text
    assert browser.all("#closures tr")[1].text.endswith("yes") and browser.complaints() == []


def test_trouble_is_marked_and_a_map_without_colour_can_be_read(browser, turn, tmp_path):
    slam, slip = Slam(), from_twist(np.array([0, 0, 0, 0, 0, 0.3]))
    for index, frame in enumerate(turn[0][:60]):
        pose = turn[1].poses[3 * index]
        slam.process(replace(frame, colour=None), slip @ pose if index > 40 else pose)
    slam.export(tmp_path)
    browser.open(tmp_path / "report.html")
    assert browser.one("#grade").text == slam.report()["verdict"]["grade"] != "good"
    assert all(
        "Views disagree" in browser.one(f"#{each} .legend").text for each in ("plans", "charts")
    )
    marked = browser.canvas()
    plain = browser.canvas(after=browser.one("#trouble").click)
    assert differing(marked, plain) > 0.003
    assert len(np.unique(plain.reshape(-1, 3) // 16, axis=0)) > 100
    assert browser.complaints() == []


def test_lights_are_listed(browser, showroom, tmp_path):
    slam = Slam(Config(lights={"enabled": True}))
    for frame, pose in zip(showroom.frames, showroom.poses, strict=True):
        slam.process(frame, pose)
    slam.export(tmp_path)
    browser.open(tmp_path / "report.html")
    assert len(browser.all("#lights tr")) == 1 + len(slam.lights()) == 3


def test_names_stay_text(browser, mapped, tmp_path):
    name = "<img src=x onerror=document.title='run'>&amp; {{ 7 * 7 }} \"é<!--"
    source = {"path": f"data/{name}", "rgb_topic": "</script><h1>"}
    mapped.export(tmp_path, {"input": source, "doubts": [name]})
    browser.open(tmp_path / "report.html")
    assert browser.title == f"{name}: mapping report"
    assert name in browser.one("#verdict li:last-child").text
    assert "</script><h1>" in browser.one("#details").text and len(browser.all("h1")) == 1
    assert browser.complaints() == []


@pytest.mark.parametrize(("count", "headline"), [(0, "Nothing was mapped"), (1, "lost for 75%")])
def test_a_bad_run_says_so_and_what_to_try(browser, turn, tmp_path, count, headline):
    slam = Slam()
    for index, frame in enumerate(turn[0][:4]):
        slam.process(replace(frame, depth=frame.depth * (index < count)))
    slam.export(tmp_path)
    browser.open(tmp_path / "report.html")
    assert headline in browser.one("h1").text and "`depth_scale`" in browser.one("#verdict ul").text
    assert browser.complaints() == []


def test_a_large_map_is_thinned_to_under_15_mb(mapped):
    small, copies = mapped.cloud(), 2_000_000 // mapped.surfel_count
    tiled = {k: np.concatenate([v] * copies) for k, v in vars(small).items() if v is not None}
    tiled["positions"] += np.random.default_rng(0).uniform(0, 9, tiled["positions"].shape)
    text = with_cloud(mapped, Cloud(**tiled))
    assert 5e6 < len(text.encode()) < 15e6
