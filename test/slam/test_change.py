"""A place that is visited again: what has changed is replaced, and the rest is not kept twice."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from elasticfusion_ros import Slam
from elasticfusion_ros.core.geometry.transforms import inverse, separation, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph import closures, free_space
from elasticfusion_ros.graph.edge import Edge, EdgeKind, information_of, spherical
from elasticfusion_ros.graph.keyframe import VISIT_S, Keyframe
from elasticfusion_ros.graph.optimiser import assess
from elasticfusion_ros.graph.pose_graph import as_records
from elasticfusion_ros.graph.renewal import inherited_edges
from elasticfusion_ros.graph.steady import optimise_steadily
from elasticfusion_ros.io.report.checks.inspection import inspect
from elasticfusion_ros.io.saved_maps import culled, culling, read_map, write_map
from elasticfusion_ros.layers.grid.scans import Scans
from elasticfusion_ros.maps.relighting import relit
from elasticfusion_ros.results import Results
from elasticfusion_ros.simulation import Scene, Sensor, Simulation, camera_pose, simulate
from elasticfusion_ros.simulation.days import pieces_of
from elasticfusion_ros.simulation.paints import BARE
from elasticfusion_ros.simulation.shapes import box

CRATE = box((0.7, 1.3), (0.4, 1.0), (0, 0.9), BARE)
HALL = [box((-9, 9), (-9, 9), (-1, 0), BARE), box((3.5, 4), (-9, 9), (0, 2.6), BARE)]
AHEAD = camera_pose(0, 0, 1.2, 0, -14)


def view_of(shapes, pose=AHEAD):
    frame = Simulation(Scene(HALL + shapes), pose[None], width=160, sensor=Sensor.ideal()).frame(0)
    return View.from_depth(frame.camera, (frame.depth / frame.depth_scale).astype("f4"), None)


def is_crate(points, margin_m=0.03):
    return (Scene([CRATE]).signed_distance(points) < margin_m) & (points[:, 2] > 0.1)


@pytest.fixture(scope="module")
def days(runs, tmp_path_factory):
    """A quarter turn in the living room: with a crate, and then twice without it in other light."""
    folder, room = tmp_path_factory.mktemp("days"), simulate("room")
    poses = room.ground_truth.poses[:120]
    crated = Simulation(replace(room.scene, shapes=[*room.scene.shapes, CRATE]), poses, width=160)
    cleared = Simulation(room.scene, poses, width=160, day=2)
    frames = [[each.frame(i) for i in range(0, len(poses), 3)] for each in (crated, cleared)]
    files = [folder / f"{day}.efmap" for day in range(3)]
    slams = []
    for day, file in enumerate(files):
        slams.append(runs.mapped(frames[min(day, 1)], load=files[day - 1] if day else None))
        slams[-1].save(file)
    world_from_map = poses[0] @ inverse(slams[0].trajectory().poses[0])
    return SimpleNamespace(
        slams=slams, files=files, frames=frames, truth=poses[::3], world_from_map=world_from_map
    )


def crate_in_keyframes(slam, days):
    atlas = slam.backend.atlas
    placed = zip(atlas.keyframes, days.world_from_map @ atlas.graph.poses, strict=True)
    return sum(is_crate(transform_points(p, free_space.sample_points(k))).sum() for k, p in placed)


def test_what_has_gone_leaves_the_surfels_the_grid_and_the_keyframes(days):
    def in_surfels(slam):
        points = slam.cloud().positions.astype(float)
        return is_crate(transform_points(days.world_from_map, points)).sum()

    def in_grid(slam):
        grid = slam.grid()
        xy = (np.argwhere(grid.cells == 100)[:, ::-1] + 0.5) * grid.resolution_m + grid.origin_m
        points = transform_points(days.world_from_map, np.pad(xy, [(0, 0), (0, 1)]))
        return is_crate(points * (1, 1, 0) + (0, 0, 0.5)).sum()

    first, _, third = days.slams
    assert in_surfels(first) > 1000 and in_surfels(third) < 0.02 * in_surfels(first)
    assert in_grid(first) > 30 and in_grid(third) < 0.1 * in_grid(first)
    assert crate_in_keyframes(first, days) > 100
    # The first keyframe stays: it has only a sliver of the crate, at its edge.
    assert crate_in_keyframes(third, days) < 0.1 * crate_in_keyframes(first, days)
    assert [each.report()["verdict"]["grade"] for each in days.slams] == ["good"] * 3


def test_the_file_stops_growing(days):
    first, second, third = (file.stat().st_size for file in days.files)
    assert second > 1.2 * first and third < 1.05 * second
    once = len(days.slams[0].backend.atlas.keyframes)
    assert len(Slam(load=days.files[2]).backend.atlas.keyframes) <= once + 1


@pytest.mark.parametrize("model", ["tsdf", "submaps"])
def test_a_session_leaves_no_volume_of_its_own_in_a_known_place(days, runs, tmp_path, model):
    settings = {"mapping": {"model": model}, "volume": {"voxel_m": 0.04}}
    first = runs.mapped(days.frames[0][:8], **settings)
    first.save(tmp_path)
    reports = first.report(), runs.mapped(days.frames[1][:8], load=tmp_path, **settings).report()
    assert reports[1]["joined"] and [each["volume"]["volumes"] for each in reports] == [1, 1]


def test_an_outdated_keyframe_is_made_again_even_where_old_ones_are_trusted(
    days, runs, monkeypatch
):
    monkeypatch.setattr(closures, "_PROBATION_M", 0.0)
    same, changed = (
        runs.mapped(frames, load=days.files[0]).backend.atlas for frames in days.frames
    )
    assert len(same.keyframes) <= same.loaded_keyframes + 2
    assert len(changed.keyframes) >= len(same.keyframes) + 2


def test_localising_in_a_changed_place_keeps_every_keyframe(days, runs, tmp_path):
    slam = runs.mapped(days.frames[0], load=days.files[2], localize=True)
    for tracking, true in list(zip(slam.trackings, days.truth, strict=True))[3:]:
        assert separation(days.world_from_map @ tracking.pose, true)[0] < 0.05
    slam.save(tmp_path)
    before, after = read_map(days.files[2]).arrays, read_map(tmp_path).arrays
    for name in ("keyframes/depth_pages", "graph/poses", "scans/pages", "model/surfels"):
        assert np.array_equal(before[name], after[name])


def test_culling_moves_no_pose_and_closures_still_name_their_edges(days, tmp_path):
    write_map(tmp_path, culled(read_map(days.files[2])))
    whole, fewer = (Slam(load=each, localize=True).backend for each in (days.files[2], tmp_path))
    assert len(fewer.atlas.keyframes) < 0.7 * len(whole.atlas.keyframes)
    paths = [b.atlas.path.placed(b.atlas.graph.poses, True).poses for b in (whole, fewer)]
    assert np.allclose(*paths, atol=1e-9) and not fewer.atlas.graph.maps.any()
    ids = [line.id for session in fewer.sessions for line in session.closures]
    assert (fewer.atlas.graph.edges["kind"][ids] >= EdgeKind.LOCAL).all()
    single = read_map(days.files[0])
    assert culled(single) is single


def test_an_inherited_edge_holds_its_heirs_as_it_held_its_own_keyframes(days):
    graph = days.slams[0].backend.atlas.graph
    poses, edge = graph.poses.copy(), graph.edges[graph.edges["second"] == 2][:1]
    poses[2, :3, 3] += (0.02, -0.03, 0.01)
    for heirs in ([0, 0, 3, 3], [0, 3, 0, 3]):
        inherited, rows = inherited_edges(edge, np.array(heirs), poses[:4])
        costs = [
            assess(poses, e, graph.priors[:0], np.ones(1, bool)).cost for e in (edge, inherited)
        ]
        assert rows.tolist() == [0] and inherited[["first", "second"]].tolist() == [(0, 3)]
        assert costs[0] > 1 and costs[1] == pytest.approx(costs[0], rel=0.02)


def test_a_path_that_outgrows_the_keyframes_is_thinned(days, monkeypatch, tmp_path):
    monkeypatch.setattr(culling, "FRAMES_PER_KEYFRAME", 2)
    write_map(tmp_path, culled(read_map(days.files[2])))
    with np.load(tmp_path / "map.efmap") as file:
        clocks_s, made_s = file["path/frames"]["clock_s"], file["keyframes/clocks_s"]
        sessions = json.loads(file["description"].tobytes())["sessions"]
    assert np.isin(made_s, clocks_s).all() and len(clocks_s) <= 3 * len(made_s)
    assert all(0 <= each["first"] < len(clocks_s) for each in sessions)
    assert Slam(load=tmp_path).surfel_count == days.slams[2].surfel_count


def test_a_loaded_map_gives_way_only_to_a_large_misfit(days):
    graph = days.slams[0].backend.atlas.graph
    loaded, priors = len(graph.poses) - 1, graph.priors[:0]
    chain = graph.edges[graph.edges["kind"] == EdgeKind.ODOMETRY]
    for misfit_m, moves in ((0.03, False), (0.3, True)):
        step = inverse(graph.poses[0]) @ graph.poses[-1]
        step[0, 3] += misfit_m
        loop = Edge(0, loaded, step, information_of(spherical(0.01, 0.005)), EdgeKind.LOCAL)
        edges = np.append(chain, as_records([loop]))
        firm = np.ones(len(edges), bool)
        poses = optimise_steadily(graph.poses, edges, priors, 0, firm, loaded).poses
        assert np.array_equal(poses[:loaded], graph.poses[:loaded]) != moves
        assert separation(poses[-1], graph.poses[-1])[0] > misfit_m / 5


def test_a_relit_view_has_the_new_shading_with_the_old_detail_and_brightness():
    bare, columns = view_of([box((1.5, 2), (-9, 9), (0, 3), BARE)]), np.arange(160)
    stripes, shading = 1 + 0.2 * (columns % 4 < 2), np.linspace(0.6, 1.4, 160)
    drawn, measured = (
        replace(bare, colour=np.broadcast_to(grey[:, None], (120, 160, 3)).astype(np.uint8))
        for grey in (100 * stripes, 60 * shading)
    )
    found = relit(drawn, measured).grey[60, 16:-16]
    assert np.allclose(found, (100 * stripes * shading)[16:-16], rtol=0.03)


def test_two_visits_that_do_not_fit_anywhere_are_still_reported(days):
    evidence = Results(days.slams[1].backend).evidence()
    poses, is_later = evidence.poses.copy(), evidence.sessions > evidence.sessions[0]
    poses[is_later, :2, 3] += 0.2
    assert not inspect(evidence).findings
    assert inspect(replace(evidence, poses=poses)).figures["max_misfit_m"] > 0.1


def test_furniture_is_a_change_but_only_a_wall_contradicts():
    def held_against_the_bare_hall(height_m):
        new, old = (
            Keyframe.of_shape(view_of(shapes))
            for shapes in ([box((1.8, 2.4), (-1.2, 1.2), (0, height_m), BARE)], [])
        )
        share = free_space.conflict(new, AHEAD, [old], AHEAD[None], np.ones(1, bool))
        assert free_space.differ(new, old, np.eye(4)) and not free_space.differ(old, old, np.eye(4))
        return share

    assert held_against_the_bare_hall(1.0) < 0.05
    assert held_against_the_bare_hall(2.6) > 2 * free_space.CONTRADICTS


@pytest.mark.parametrize(
    ("yaws_deg", "screen", "stays"),
    [([-15, 15], False, False), ([15, 30], False, True), ([-15, 15], True, True)],
)
def test_a_scan_goes_once_a_later_visit_has_seen_all_that_it_saw(yaws_deg, screen, stays):
    scans, shapes = Scans(), [box((1.5, 1.6), (-0.5, 0.5), (0, 2), BARE)] * screen
    scans.offer(view_of([]), AHEAD, 0.0)
    for step, yaw_deg in enumerate(yaws_deg):
        pose = camera_pose(-0.1, 0, 1.2, yaw_deg, -14)
        scans.offer(view_of(shapes, pose), pose, VISIT_S + 1 + step)
    assert [scan.number for scan in scans.kept] == [0, 1, 2][not stays :]


def test_each_simulated_day_moves_a_fifth_of_the_furniture_and_nothing_else():
    before, after = (simulate("room", day=day) for day in (2, 3))
    pairs = zip(before.scene.shapes, after.scene.shapes, strict=True)
    moved = np.array([not np.array_equal(a.world_from_shape, b.world_from_shape) for a, b in pairs])
    pieces = [piece for piece in pieces_of(after.scene) if moved[piece].all()]
    assert len(pieces) == round(len(pieces_of(after.scene)) / 5) > 0
    assert moved.sum() == sum(piece.stop - piece.start for piece in pieces)
    assert after.scene.signed_distance(after.ground_truth.poses[:, :3, 3]).min() > 0.2
    with pytest.raises(InputError, match="The day is 0"):
        simulate("room", day=0)
