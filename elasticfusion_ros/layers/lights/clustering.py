"""From voxels to lights (Whelan et al., ElasticFusion, journal version, section 7.2.3).

The paper takes any geometry with enough votes. But most rays of a wide highlight miss the lamp and
meet the wall behind it, so here a light's body must also look bright, and have an edge.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.layers.lights.voting import VOXEL_M

_MIN_SAMPLES = 4
_OUTSHONE, _OUTSHONE_WITHIN_M = 0.92, 1.0  # of the brightest voxel nearby
_EVENNESS = 0.25  # of `min_votes`, in a body's mean voxel: a white wall collects stray rays too
_RIM_M = 0.15
_RIM_SHARE, _RIM_HEADROOM = 0.75, 4.0  # a rim is this dark, or so many times as far from white


def find_lights(voxels: NDArray[Any], config: LightsConfig) -> tuple[Light, ...]:
    """The lights in a vote grid, the one with most votes first."""
    is_solid = (voxels["evidence"] > 0) & (voxels["samples"] >= _MIN_SAMPLES)
    bright = voxels[is_solid & (voxels["grey"] >= config.min_brightness)]
    if not (bright["votes"] >= config.min_votes).any():
        return ()
    bright = bright[~_outshone(bright)]
    labels = _connected(bright["position"])
    seeded = np.unique(labels[bright["votes"] >= config.min_votes])
    bodies = _merged([bright[labels == label] for label in seeded])
    even = [body for body in bodies if body["votes"].mean() >= _EVENNESS * config.min_votes]
    places, greys = voxels["position"][is_solid], voxels["grey"][is_solid]
    lights = [_light(body) for body in even if _stands_out(body, places, greys)]
    return tuple(sorted(lights, key=lambda light: -light.votes))


def _stands_out(body: NDArray[Any], places: Array, greys: Array) -> bool:
    """Whether the surface round a body is much darker. A patch that is only lit fades into it."""
    least, most = body["position"].min(axis=0), body["position"].max(axis=0)
    outside_m = np.maximum(least - places, places - most).max(axis=1) - VOXEL_M / 2
    rim, grey = greys[(outside_m > 0) & (outside_m < _RIM_M)], float(body["grey"].mean())
    limit = max(_RIM_SHARE * grey, 255 - _RIM_HEADROOM * (255 - grey))
    return not len(rim) or bool(np.median(rim) < limit)


def _outshone(voxels: NDArray[Any]) -> NDArray[np.bool_]:
    """Which voxels are much darker than one nearby, such as a ceiling that a lamp lights up."""
    greys, positions = voxels["grey"], voxels["position"]
    outshone, settled = np.zeros((2, len(voxels)), bool)
    while not settled.all():
        brightest = np.where(settled, -1, greys).argmax()
        near = np.linalg.norm(positions - positions[brightest], axis=1) < _OUTSHONE_WITHIN_M
        outshone |= near & (greys < _OUTSHONE * greys[brightest])
        settled |= near
    return np.asarray(outshone)


def _connected(positions: Array) -> NDArray[np.int32]:
    """Labels that voxels share when they are joined face to face."""
    pairs = cKDTree(np.floor(positions / VOXEL_M)).query_pairs(1, p=1, output_type="ndarray")
    links = coo_matrix((np.ones(len(pairs)), pairs.T), (len(positions),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def _merged(bodies: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """Join bodies whose boxes meet, until no two do."""
    done: list[NDArray[Any]] = []
    while bodies:
        body = bodies.pop()
        light = _light(body)
        met = [light.touches(_light(other)) for other in done]
        if any(met):
            bodies.append(np.concatenate([body, done.pop(met.index(True))]))
        else:
            done.append(body)
    return done


def _light(body: NDArray[Any]) -> Light:
    positions = body["position"].astype(np.float64)
    votes, shine = float(body["votes"].sum()), body["shine"].sum(axis=0, dtype=np.float64)
    length = float(np.linalg.norm(shine))
    return Light(
        position=np.average(positions, axis=0, weights=body["samples"]),
        bounds=np.array([positions.min(0) - VOXEL_M / 2, positions.max(0) + VOXEL_M / 2]),
        direction=shine / max(length, 1e-9),
        spread=math.acos(min(length / votes, 1)),
        votes=round(votes),
        born_s=float(body["born_s"][body["votes"].argmax()]),
    )
