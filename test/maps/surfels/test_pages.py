"""Packed pages: what they keep, when they open, and that paging changes nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.core.cloud import joined
from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.core.paging import Page, Pager
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.saved_maps.container import pack, unpack

WALLS = 6
OWNERSHIP = Ownership(np.arange(WALLS, dtype=np.float32) * 20, np.arange(WALLS, dtype=np.int32))
EVERY_BIRTH = OWNERSHIP.births(np.ones(WALLS, bool))


def before_wall(index):
    return from_twist(np.array([20.0 * index, 0, 0, 0, 0, 0]))


def pack_all(bench):
    for page in bench.store.pages():
        bench.pages._pack(page)


def open_all(bench):
    for page in list(bench.pages.versions()):
        bench.pages._open(page)


def correction(seed):
    twists = np.random.default_rng(seed).normal(0, 0.01, (WALLS, 6))
    twists[1] = 0
    return Correction(OWNERSHIP, np.array([*map(from_twist, twists)]))


def assert_same(found, expected):
    for name, values in vars(expected).items():
        assert_array_equal(getattr(found, name), values, name)


@pytest.fixture
def walk(new_bench, monkeypatch):
    """Past patterned walls that are far apart, in place and in time."""
    monkeypatch.setattr("elasticfusion_ros.maps.surfels.store.PAGE_CHUNKS", 8)
    monkeypatch.setattr("elasticfusion_ros.maps.surfels.pages._IDLE_LOOKS", 6)

    def walked(pager=None):
        bench = new_bench(pager=pager)
        bench.rgb = np.random.default_rng(0).integers(256, size=(*bench.shape, 3))
        for wall in range(WALLS):
            bench.watch(20 * wall + np.arange(12) / 8, 2.0, bench.rgb, pose=before_wall(wall))
        return bench

    return walked


@given(
    count=st.sampled_from([1, 2, 256, 257, 3000]),
    births=st.sampled_from([1, 7, 3000]),
    reach_m=st.sampled_from([0, 3.0, 60.0]),
    seed=st.integers(0, 99),
)
def test_packing_keeps_every_surfel_and_packing_again_changes_none(
    new_bench, count, births, reach_m, seed
):
    bench, random = new_bench(), np.random.default_rng(seed)
    normals = random.normal(size=(count, 3)) * (random.random((count, 3)) < 0.7) + [1e-9, 0, 0]
    bench.plant(
        (40, -7, 2) + reach_m * random.uniform(-1, 1, (count, 3)),
        normal=normals / np.linalg.norm(normals, axis=1, keepdims=True),
        rgb=random.uniform(0, 255, (count, 3)),
        radius_m=10 ** random.uniform(-3, 0, count),
        confidence=random.uniform(2, 100, count),
        weight=10 ** random.uniform(-4, 4, count),
        spacing=random.integers(1, 3, count),
        born_s=np.sort(random.integers(births, size=count)) / 30,
    )
    true = bench.surfels()
    pack_all(bench)
    assert len(bench.store) == 0 and len(bench) == count
    assert sum(map(len, bench.state()["pages"])) == 16 * count
    open_all(bench)
    once = bench.surfels()
    assert_allclose(once["position"], true["position"], atol=2.1e-3 if reach_m > 3 else 1.3e-4)
    for name, error in {"normal": 3e-4, "rgb": 0.51, "spacing": 0, "born_s": 0}.items():
        assert_allclose(once[name], true[name], rtol=0, atol=error, err_msg=name)
    for name, share in {"radius_m": 0.032, "confidence": 0.063, "weight": 0.063}.items():
        assert_allclose(once[name], true[name], rtol=share, err_msg=name)
    assert (once["confidence"] >= true["confidence"]).all()

    whole = np.eye(4)
    for _ in range(8):
        move = from_twist(random.normal(0, 0.1, 6))
        bench.pages._packed.clear()  # as after a change
        bench.follow(Correction(OWNERSHIP, np.array([move] * WALLS)))
        pack_all(bench)
        open_all(bench)
        whole = move @ whole
    expected = {"position": transform_points(whole, once["position"])}
    expected["normal"] = once["normal"] @ whole[:3, :3].T
    for name, values in bench.surfels().items():
        assert_allclose(values, expected.get(name, once[name]), rtol=0, atol=3e-5, err_msg=name)


def test_what_is_left_behind_is_packed_and_comes_back_as_it_was(walk):
    bench = walk()
    assert len(bench) == len(bench.cloud()) == WALLS * 78 * 58
    assert len(bench.store) < 0.3 * len(bench) and bench.saved_bytes() < 30 * len(bench)
    assert bench.predicted(before_wall(1)).view.coverage == 0
    old = bench.predict_inactive(bench.view(), before_wall(1))
    assert_allclose(old.view.depth[2:-2, 2:-2], 2, atol=2e-4)
    assert_allclose(old.view.colour[2:-2, 2:-2], bench.rgb[2:-2, 2:-2], atol=3)  # 0.12 mm off
    assert (old.born_s[2:-2, 2:-2] == 20).all()

    bench.wake(bench.view(), before_wall(2), 200, OWNERSHIP.births(np.arange(WALLS) == 1))
    assert bench.predicted(before_wall(2)).view.coverage == 0
    bench.wake(bench.view(), before_wall(2), 200, EVERY_BIRTH)
    bench.watch(200 + np.arange(8) / 8, 2.01, bench.rgb, pose=before_wall(2))
    assert len(bench) == WALLS * 78 * 58 and bench.surfels()["born_s"].max() < 200
    bench.watch(220 + np.arange(20) / 8, 0, pose=before_wall(9))
    cloud = unpacked_copy(bench).cloud()
    assert 40 not in bench.surfels()["born_s"]
    assert np.median(cloud.positions[cloud.born_s == 40, 2]) == pytest.approx(2.004, abs=5e-4)


def unpacked_copy(bench):
    copy = type(bench)()
    copy.restore(unpack(pack(bench.state())), bench._now_s)
    return copy


def test_a_correction_moves_packed_and_open_pages_alike_and_tells_which(walk):
    bench, moves = walk(), correction(0)
    bench.predict_inactive(bench.view(), before_wall(0))
    before, parts, pages = bench.cloud(), bench.parts(), bench.state()["pages"]
    assert bench.parts() == parts
    bench.follow(moves)
    after = bench.cloud()
    matrices = moves.at(before.born_s)
    assert_allclose(
        after.positions, [*map(transform_points, matrices, before.positions)], atol=3e-5
    )
    assert all(a is b for a, b in zip(pages, bench.state()["pages"], strict=True))
    for key, part in bench.parts().items():
        cloud = bench.part_cloud(key, 10**6)
        assert len(cloud) == part[0]
        assert (part == parts[key]) == (OWNERSHIP.at(cloud.born_s) == 1).all()
    seen = bench.predict_inactive(bench.view(), moves.new_from_old[3] @ before_wall(3))
    assert_allclose(seen.view.depth[2:-2, 2:-2], 2, atol=3e-4)
    nodes = bench.sample_nodes()
    assert (np.diff(nodes.times_s) >= 0).all() and len(set(OWNERSHIP.at(nodes.times_s))) == WALLS
    gaps_m = np.linalg.norm(nodes.positions[:, None] - after.positions, axis=2).min(axis=1)
    assert gaps_m.max() < 1e-4


def test_the_memory_setting_changes_no_byte(walk, tmp_path):
    states, small = [], Pager(20_000, str(tmp_path))
    for pager in (None, small):
        bench = walk(pager)
        bench.follow(correction(1))
        bench.wake(bench.view(), before_wall(1), 200, EVERY_BIRTH)
        bench.watch([200, 200.1], 2.005, pose=before_wall(1))
        states.append(pack(bench.state()))
    assert states[0] == states[1] and small.report()["read"] > 0


def test_a_saved_map_opens_whole_and_looking_at_it_changes_nothing(walk):
    bench = walk()
    bench.wake(bench.view(), before_wall(2), 200, EVERY_BIRTH)  # chunks among the packed pages
    copy = unpacked_copy(bench)
    assert_same(copy.cloud(), bench.cloud())
    assert_same(joined(copy.pieces()), bench.cloud())
    for wall in [*range(WALLS)] * 2:
        for _ in range(7):
            assert copy.predict(copy.view(0), before_wall(wall), whole=True).view.coverage > 0.9
    assert len(copy.store) < 0.7 * len(copy)
    assert pack(copy.state()) == pack(bench.state())


def test_a_preview_covers_every_wall_with_fewer_and_larger_points(walk):
    bench = walk()
    cloud, preview = bench.cloud(), bench.preview(600)
    assert_allclose(np.bincount(OWNERSHIP.at(preview.born_s)), 100, atol=2)
    assert len(preview) == 600 and np.isin(preview.positions, cloud.positions).all()
    assert (preview.radii**2).sum() == pytest.approx((cloud.radii**2).sum(), rel=0.01)


def test_a_higher_threshold_hides_packed_surfels_too(walk):
    bench = walk()
    confidences = bench.cloud().confidences
    bench._config = bench._config.model_copy(update={"stable_confidence": 9})
    assert 0 < len(bench) == len(bench.cloud()) == (confidences >= 9).sum() < len(confidences)


def test_erasing_reaches_packed_and_open_pages_and_moves_nothing(walk):
    bench = walk()
    before = bench.cloud()
    bench.state_without(lambda points, born_s, _: (points[:, 1] > 0.11) | (born_s == 40))
    kept = (before.positions[:, 1] <= 0.11) & (before.born_s != 40)
    assert_allclose(unpacked_copy(bench).cloud().positions, before.positions[kept], atol=1e-5)
    assert bench.state()["surfels"]["y"].max() <= 0.11


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: state.pop("runs"),
        lambda state: state["runs"]["count"].fill(10**6),
        lambda state: state["runs"]["pose"].fill(0),
        lambda state: state["runs"]["step_m"].fill(0),
        lambda state: state["runs"]["born_s"].fill(np.nan),
        lambda state: state["runs"]["page"].__setitem__(0, -1),
        lambda state: state["pages"].fill(Page(b"short")),
    ],
)
def test_pages_that_do_not_fit_their_tables_are_refused(bench, spoil):
    bench.plant(np.zeros((2000, 3)))
    pack_all(bench)
    spoil(state := bench.state())
    with pytest.raises(InputError, match="the array"):
        bench.restore(state, 0)


def test_any_bytes_are_sound_surfels(bench):
    bench.plant(np.zeros((2000, 3)))
    pack_all(bench)
    state = bench.state()
    state["pages"].fill(Page(np.random.default_rng(0).bytes(16 * 2000)))
    bench.restore(state, 0)
    open_all(bench)
    surfels = bench.surfels()
    assert len(surfels["born_s"]) == 2000 and all(np.isfinite(x).all() for x in surfels.values())
