"""What is linked and sampled after each view, within a fixed budget (sections 6 and 7)."""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.maps.directional.gibbs import sweep
from elasticfusion_ros.maps.directional.graph import link
from elasticfusion_ros.maps.directional.mixture import Clusters, draw_clusters, remove
from elasticfusion_ros.maps.directional.regrouping import regroup
from elasticfusion_ros.maps.directional.store import Store

SETTLED_DRAWS = 10  # section 6.1
_NEW_SHARE, _ANYWHERE_SHARE = 0.6, 0.1  # of the samples; the rest is for the surfels in view
# Those from anywhere come in rows, longer by one for so many surfels: a large map lies on disk,
# where each place that is read costs time and memory.
_SURFELS_PER_LENGTH = 50_000
_LINKS_PER_SAMPLE, _REVISITS_PER_SAMPLE = 0.5, 0.05


def infer(
    store: Store, in_view: Ints1, clusters: Clusters, budget: int, random: np.random.Generator
) -> None:
    """Bring the graph up to date, and sample the clusters and `budget` surfels."""
    surfels, active = store.surfels, store.active
    unlinked = active[surfels["linked"][active] == 0][: int(_LINKS_PER_SAMPLE * budget) + 1]
    revisited = _some(in_view, int(_REVISITS_PER_SAMPLE * budget) + 1, random)
    twins = link(surfels, np.union1d(unlinked, revisited), active)
    if len(twins):
        remove(surfels, twins, clusters)
        store.removed += len(twins)
        store.active = np.setdiff1d(active, twins, assume_unique=True)
        in_view = np.setdiff1d(in_view, twins, assume_unique=True)
    draw_clusters(clusters, random)
    sweep(surfels, schedule(store, in_view, budget, random), clusters, random)
    regroup(store, in_view, clusters, random)


def schedule(store: Store, in_view: Ints1, budget: int, random: np.random.Generator) -> Ints1:
    """At most `budget` surfels: new ones first, then others in view, and a few from anywhere."""
    active, count = store.active, len(store.surfels)
    new = _some(
        active[store.surfels["draws"][active] < SETTLED_DRAWS], int(_NEW_SHARE * budget), random
    )
    seen = _some(in_view, budget - len(new) - int(_ANYWHERE_SHARE * budget), random)
    wanted, length = min(budget - len(new) - len(seen), count), 1 + count // _SURFELS_PER_LENGTH
    firsts = random.integers(max(count, 1), size=(-(-wanted // length), 1))
    anywhere = (firsts + np.arange(length)).ravel()[:wanted] % max(count, 1)
    return np.concatenate([new, seen, anywhere.astype(np.int32)])


def _some(indices: Ints1, count: int, random: np.random.Generator) -> Ints1:
    if len(indices) <= count:
        return indices
    return np.sort(random.choice(indices, count, replace=False, shuffle=False))
