"""The keyframe graph, as the page shows it in 3D and from above."""

from dataclasses import dataclass

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.io.exports.outcome import MapGraph
from elasticfusion_ros.io.exports.thinning import spread

MAX_EDGES = 5000  # of a kind, and as many keyframes


@dataclass(frozen=True, eq=False)
class Edges:
    """Those of one kind. The style is a class of `page.css`, which gives both views its colour."""

    style: str
    label: str
    ends: Array  # (n, 2, 3)


def edges_by_kind(graph: MapGraph) -> list[Edges]:
    """The kinds that the graph has, with the loops last so that they lie on top."""
    kinds, is_false = graph.edges["kind"], graph.edges["retracted"]
    chosen = (
        ("step", "Odometry", (kinds < EdgeKind.TRACKING) & ~is_false),
        ("overlap", "Tracked against older surface", (kinds == EdgeKind.TRACKING) & ~is_false),
        ("loop", "Loop", (kinds > EdgeKind.TRACKING) & ~is_false),
        ("false", "Retracted", is_false),
    )
    return [
        Edges(style, label, graph.ends[rows][spread(rows.sum(), MAX_EDGES)])
        for style, label, rows in chosen
        if rows.any()
    ]
