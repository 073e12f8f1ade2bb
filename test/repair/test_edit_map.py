import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros import ElasticFusionError, Slam, edit_map, refine_map
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.geometry.box import Box
from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.core.grid import OCCUPIED
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.io.sources import read_trajectory
from elasticfusion_ros.refine import refiner


def opened(place):
    """As it was saved: a session that goes on mapping would cull it."""
    return Slam(load=place, localize=True)


def command(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, words)))
    return stop.value.code


def join_of(report):
    return next(each["id"] for each in report["closures"] if each["kind"] == "join")


def test_dropping_the_join_splits_for_good_until_a_link(whole, halves, room, tmp_path):
    folder, report = whole
    before = (folder / "map.efmap").read_bytes()
    split = edit_map(folder, tmp_path / "split", drop_loops=[join_of(report)])
    assert split["maps"] == 2 and "apart again" in split["repair"]["message"]
    assert all(each["retracted"] for each in split["closures"] if each["id"] >= join_of(report))
    assert split["surfels"] == opened(halves[0]).surfel_count
    assert (folder / "map.efmap").read_bytes() == before
    assert refine_map(tmp_path / "split", tmp_path / "refined")["maps"] == 2

    stamps = [each.stamp for each in opened(folder).backend.atlas.keyframes]
    second = report["repair"]["inputs"][1]["keyframes"][0]
    twin = np.abs(np.subtract(stamps[:second], stamps[second])).argmin()
    with pytest.raises(
        ElasticFusionError, match=f"Cannot link the keyframes 0 and {len(stamps) - 1}"
    ):
        edit_map(tmp_path / "split", tmp_path / "bad", links=[(0, len(stamps) - 1)])
    assert not (tmp_path / "bad").exists()
    assert command("edit", tmp_path / "split", "--link", second, twin, "-o", tmp_path / "one") == 0
    path = read_trajectory(tmp_path / "one/trajectory.txt")
    assert (
        path.stamps[[0, -1]] == pytest.approx((0, 6.9))
        and evaluate(path, room.ground_truth).ate_rmse_m < 0.015
    )


def test_the_page_shows_each_loop_with_its_keyframes(whole):
    page, edges = (
        (whole[0] / "report.html").read_text(),
        opened(whole[0]).backend.atlas.graph.edges,
    )
    cards = re.findall(r'<figure id="loop-(\d+)"(.*?)</figure>', page, re.DOTALL)
    assert int(cards[0][0]) == join_of(whole[1])
    assert {int(edge) for edge, _ in cards} == {each["id"] for each in whole[1]["closures"]}
    for edge, card in cards:
        shown = re.findall(r'<img src="data:image/jpeg[^"]{999,}" alt="Keyframe (\d+)"', card)
        assert tuple(map(int, shown)) == edges[["first", "second"]][int(edge)].item()


def box_in(slam):
    """Round something at the height of the grid, in the middle of the second keyframe's view."""
    atlas = slam.backend.atlas
    points = transform_points(
        atlas.graph.poses[1], atlas.keyframes[1].points(4)[5:-5, 15:25].reshape(-1, 3)
    )
    middle = points[np.abs(points[:, 2] - 0.6).argmin()]
    return np.array([*(middle[:2] - 0.4), -np.inf, *(middle[:2] + 0.4), np.inf])


def held_by(box, slam):
    """How much of each kind lies in it."""
    atlas, grid = slam.backend.atlas, slam.grid()
    counts = dict.fromkeys(("depth", "photo", "features"), 0)
    for each, pose in zip(atlas.keyframes, atlas.graph.poses, strict=True):
        views = (view.vertices[:, view.depth > 0].T for view in (each.view(), each.full_view()))
        for name, points in zip(counts, (*views, each.features.points), strict=True):
            counts[name] += box.holds(transform_points(pose, points)).sum()
    cells = grid.centres_m(np.argwhere(grid.cells == OCCUPIED))
    counts["grid"] = box.holds(cells, -grid.resolution_m).sum()
    return {**counts, "surface": box.holds(slam.cloud().positions).sum()}


@pytest.mark.parametrize("model", ["surfels", "tsdf", "submaps", "directional"])
def test_an_erased_box_is_gone_from_everything_and_the_rest_stays(saved, tmp_path, model):
    old = opened(saved(0, 90, model))
    box = Box.between(corners := box_in(old))
    edit_map(saved(0, 90, model), tmp_path, erase=[corners])
    new = opened(tmp_path)
    assert all(held_by(box, old).values()) and not any(held_by(box, new).values())
    outside = ((~box.holds(each.cloud().positions, 0.1)).sum() for each in (old, new))
    assert len(set(outside)) == 1
    pictures = [each.backend.atlas.keyframes[1].picture()[1].astype(int) for each in (old, new)]
    assert 0.01 < (np.abs(np.subtract(*pictures)).max(axis=2) > 20).mean() < 0.5


def test_a_recording_does_not_bring_it_back(saved, filmed, tmp_path, monkeypatch):
    monkeypatch.setattr(refiner.Comparison, "is_better", True)
    corners = box_in(opened(saved(0, 90, "surfels")))
    assert command("edit", saved(0, 90, "surfels"), "--erase", *corners, "-o", tmp_path / "a") == 0
    assert refine_map(tmp_path / "a", tmp_path / "b", filmed(0, 90))["refinement"][
        "recorded_frames"
    ]
    positions, box = opened(tmp_path / "b").cloud().positions, Box.between(corners)
    assert not box.holds(positions, -0.02).any() and box.holds(positions, 0.1).any()


def test_options_repeat_and_take_negative_numbers(whole, tmp_path):
    boxes = (
        "--erase",
        -9,
        -9,
        "-inf",
        9,
        9,
        ".5e-1",
        "--erase=-9,-9,1,9,9,9",
        "--erase",
        "0 0 0 9 9 9",
    )
    assert command("edit", *boxes[:7], whole[0], *boxes[7:], "-o", tmp_path) == 0
    x, y, z = opened(tmp_path).cloud().positions.T
    assert z.max() < 1 and not ((x > 0) & (y > 0) & (z > 0)).any()
    assert "in 3 boxes" in json.loads((tmp_path / "report.json").read_text())["repair"]["message"]
    old, new = (read_trajectory(each / "trajectory.txt").poses for each in (whole[0], tmp_path))
    assert_allclose(new, old, atol=1e-6)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("", "nothing to edit"),
        ("--drop-loop 0", "There is no loop 0: give one of"),
        ("--drop-loop -1", "There is no loop -1"),
        ("--link 1", "give 2 numbers"),
        ("--link 1 1", "with itself"),
        ("--link 1 999", "There is no keyframe 999"),
        ("--erase 1 2 3", "give 6 numbers"),
        ("--erase 0 0 0 1 1 0", "is no box"),
        ("--erase 50 50 50 51 51 51", "lies outside the map"),
        ("--erase -99 -99 -99 99 99 99", "the whole map"),
    ],
)
def test_a_bad_edit_writes_nothing(whole, tmp_path, capsys, words, said):
    assert command("edit", whole[0], *words.split(), "-o", tmp_path / "out") == 2
    assert said in " ".join(capsys.readouterr().err.split()) and not (tmp_path / "out").exists()
