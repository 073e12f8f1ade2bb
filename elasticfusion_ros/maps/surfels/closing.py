"""What the keyframe graph does to the surfels: it moves them with their owners, and wakes them."""

from typing import Any

from elasticfusion_ros.core.compute.arrays import Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import inlined, kernel, u32
from elasticfusion_ros.core.compute.workers import Tickets, take_ticket
from elasticfusion_ros.core.geometry.correction import Births, any_chosen, stretch_at
from elasticfusion_ros.core.geometry.projection import move, rigid, rotate
from elasticfusion_ros.maps.surfels.chunks import Chunks, Summaries, normal, position, tidy


@inlined
def _is_concerned(chunk: Any, count: int, births: Births) -> bool:
    """Surfels are in birth order, so the two ends of a chunk speak for all of it."""
    first, last = chunk.born_s[0], chunk.born_s[max(count - 1, 0)]
    return any_chosen(births, stretch_at(births, first), stretch_at(births, last))


@inlined
def _end_of_run(chunk: Any, start: int, count: int) -> int:
    """Where the surfels that were born together with the one at `start` end."""
    end = start + 1
    while end < count and chunk.born_s[end] == chunk.born_s[start]:
        end += 1
    return end


@kernel
def move_chunks(
    tickets: Tickets,
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    moving: Births,
    new_from_old: Floats3,
    stable: float,
) -> None:
    """Move each surfel rigidly with the keyframe that owns it."""
    while True:
        ticket = take_ticket(tickets)
        if ticket >= len(slots):
            break
        chunk, summary, start = chunks[slots[ticket]], summaries[slots[ticket]], 0
        if not _is_concerned(chunk, summary.count, moving):
            continue
        while start < summary.count:
            end = _end_of_run(chunk, start, summary.count)
            motion = rigid(new_from_old[moving.owners[stretch_at(moving, chunk.born_s[start])]])
            for index in range(start, end):
                i = u32(index)
                chunk.x[i], chunk.y[i], chunk.z[i] = move(motion, position(chunk, i))
                chunk.nx[i], chunk.ny[i], chunk.nz[i] = rotate(motion, normal(chunk, i))
            start = end
        tidy(chunk, summary, stable)


@kernel
def age_chunks(
    chunks: Chunks,
    summaries: Summaries,
    slots: Ints1,
    chosen: Births,
    earliest_s: float,
    latest_s: float,
    stable: float,
) -> None:
    """Equation 24, for the surfels of chosen keyframes: each counts as seen between two times.

    An unstable one is never made older, since that would remove it.
    """
    for slot in slots:
        chunk, summary, start = chunks[slot], summaries[slot], 0
        if not _is_concerned(chunk, summary.count, chosen):
            continue
        while start < summary.count:
            end = _end_of_run(chunk, start, summary.count)
            stretch = stretch_at(chosen, chunk.born_s[start])
            for i in range(start, end if any_chosen(chosen, stretch, stretch) else start):
                seen_s = max(chunk.seen_s[i], earliest_s)
                chunk.seen_s[i] = min(seen_s, latest_s) if chunk.confidence[i] >= stable else seen_s
            start = end
        tidy(chunk, summary, stable)
