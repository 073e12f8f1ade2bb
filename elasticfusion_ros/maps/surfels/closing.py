"""What a loop closure does to the surfels: it deforms them all, and reactivates those in view."""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel, u32
from elasticfusion_ros.core.compute.workers import Tickets, take_ticket
from elasticfusion_ros.core.geometry.projection import NEAREST_M, dot, move, project, rotate
from elasticfusion_ros.core.geometry.warp import SCRATCH, Nodes, first_candidate, warp_block
from elasticfusion_ros.maps.surfels.chunks import Chunks, Summaries, normal, position, tidy
from elasticfusion_ros.maps.surfels.fusion import Observation

# Surfels this far outside the image, as a share of its size, are reactivated too. Otherwise the
# camera's next move would map them a second time.
MARGIN = 0.25
_BEHIND_M = 0.1


@kernel
def deform_chunks(
    tickets: Tickets,
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    nodes: Nodes,
    stable: float,
) -> None:
    """Algorithm 1. Surfels are in birth order, so long runs of them share their candidates."""
    scratch = np.zeros(1, SCRATCH)
    while True:
        ticket = take_ticket(tickets)
        if ticket >= len(slots):
            break
        chunk, summary, s = chunks[slots[ticket]], summaries[slots[ticket]], scratch[0]
        start = 0
        while start < summary.count:
            first, end = first_candidate(nodes.times_s, chunk.born_s[start]), start + 1
            while end < summary.count and (
                chunk.born_s[end] == chunk.born_s[end - 1]
                or first_candidate(nodes.times_s, chunk.born_s[end]) == first
            ):
                end += 1
            for i in range(end - start):
                s.x[i], s.y[i], s.z[i] = position(chunk, u32(start + i))
                s.nx[i], s.ny[i], s.nz[i] = normal(chunk, u32(start + i))
            warp_block(nodes, first, s, end - start)
            for i in range(end - start):
                j = u32(start + i)
                chunk.x[j], chunk.y[j], chunk.z[j] = s.x[i], s.y[i], s.z[i]
                chunk.nx[j], chunk.ny[j], chunk.nz[j] = s.nx[i], s.ny[i], s.nz[i]
            start = end
        tidy(chunk, summary, stable)


@kernel
def reactivate_chunks(
    chunks: Chunks, summaries: Summaries, slots: Ints1, depth: Floats2, at: Observation
) -> None:
    """Equation 24: inactive surfels that face the camera and are not behind `depth`."""
    camera = at.camera
    for slot in slots:
        chunk = chunks[slot]
        for i in range(summaries[slot].count):
            if chunk.seen_s[i] >= at.active_from_s:
                continue
            point = move(at.camera_from_map, position(chunk, i))
            u, v = project(camera, point)
            column = min(max(u, f32(2)), camera.width - f32(3))
            row = min(max(v, f32(2)), camera.height - f32(3))
            outside = max(abs(u - column) / camera.width, abs(v - row) / camera.height)
            surface_m = depth[max(i32(row), 0), max(i32(column), 0)]
            # Beyond the border the surface is unknown, so the test loosens with the distance.
            hidden = f32(0) < surface_m < point[2] * (f32(1) - outside) - f32(_BEHIND_M)
            facing = dot(rotate(at.camera_from_map, normal(chunk, i)), point) < f32(0)
            if point[2] > f32(NEAREST_M) and outside < f32(MARGIN) and facing and not hidden:
                chunk.seen_s[i] = at.now_s
        tidy(chunk, summaries[slot], at.stable_confidence)
