import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points
from elasticfusion_ros.maps.surfels.chunks import CHUNK

batches = st.lists(
    st.tuples(st.integers(1, 1500), st.sampled_from([0, 0.1, 0.5, 0.9, 1])), max_size=5
)


@given(batches=batches)
def test_expiry_and_packing_keep_every_field_of_the_survivors_in_order(new_bench, batches):
    bench, random = new_bench(), np.random.default_rng(0)
    for born_s, (count, stable_share) in enumerate(batches):
        bench.plant(
            random.normal(size=(count, 3)),
            normal=random.normal(size=(count, 3)),
            rgb=random.integers(256, size=(count, 3)),
            confidence=np.where(random.random(count) < stable_share, 2, 1.9),
            born_s=born_s,
            seen_s=born_s + random.choice([0, 0.5, 1], count),
            weight=random.random(count),
            radius_m=random.random(count),
        )
        before = bench.surfels()
        bench.store.remove_unstable(born_s + 1)
        kept = (before["confidence"] >= 2) | (before["seen_s"] >= born_s + 1)
        for name, values in bench.surfels().items():
            assert_array_equal(values, before[name][kept], name)


def test_the_store_grows_as_needed_and_reuses_what_it_frees(bench):
    store, random = bench.store, np.random.default_rng(0)
    assert store.nbytes == len(bench.cloud()) == 0
    for step in range(40):
        confidence = random.choice([1, 5], 10_000)
        bench.plant(np.full((10_000, 3), step), confidence=confidence, born_s=step, seen_s=step)
        store.remove_unstable(step + 1)
    surfels = bench.surfels()
    assert len(store) > 190_000 and store.nbytes <= 64 * len(store)
    assert_array_equal(surfels["position"][:, 0], surfels["born_s"])


def test_a_cloud_is_a_copy_of_the_confident_surfels(bench):
    random = np.random.default_rng(0)
    positions, normals = random.normal(size=(2, 600, 3))
    rgb, confidence = random.uniform(0, 255, (600, 3)), random.choice([1, 2, 9], 600)
    bench.watch([0] * 5, 0)  # a young map shows all
    bench.plant(positions, normal=normals, rgb=rgb, confidence=confidence, radius_m=0.25)
    cloud, chosen = bench.cloud(), confidence >= 2
    assert len(cloud) == len(bench) == chosen.sum()
    bench.store.chunks["x"] = 0
    assert_array_equal(cloud.positions, positions[chosen].astype("f4"))
    assert_array_equal(cloud.normals, normals[chosen].astype("f4"))
    assert np.abs(cloud.colours - rgb[chosen]).max() < 0.51
    assert_array_equal(cloud.confidences, confidence[chosen])
    assert_array_equal(cloud.radii, 0.25)


@given(seed=st.integers(0, 999), flip=st.sampled_from([1, -1]))
def test_culling_keeps_every_chunk_in_view_and_few_others(new_bench, seed, flip):
    bench, random = new_bench(flip=flip), np.random.default_rng(seed)
    points = random.uniform(-4, 4, (150, 1, 3)) + random.uniform(-0.2, 0.2, (150, CHUNK, 3))
    bench.plant(points.reshape(-1, 3))
    camera_from_map = from_twist(random.normal(size=6))
    kept = np.isin(bench.store.order, bench.store.visible(bench.camera, camera_from_map, 3.0))

    seen = transform_points(camera_from_map, points)
    u, v = bench.pixels(seen.reshape(-1, 3)).reshape(2, 150, CHUNK)
    inside = (u > 0) & (u < 79) & (v > 0) & (v < 59) & (seen[..., 2] > 0.05) & (seen[..., 2] < 3)
    assert kept[inside.any(axis=1)].all()
    x, y, z = seen.mean(axis=1)[kept].T
    assert ((abs(x) < z / 2 + 0.5) & (abs(y) < 0.375 * z + 0.5) & (z < 3.4)).all()


def test_culling_by_time_keeps_the_chunks_that_overlap_the_span(bench):
    bench.plant(np.tile([0, 0, 2], (5 * CHUNK, 1)), seen_s=np.arange(5 * CHUNK) / CHUNK)
    slots = bench.store.visible(bench.camera, np.eye(4), 3.0, 1.5, 3.0)
    assert_array_equal(slots, bench.store.order[1:3])
