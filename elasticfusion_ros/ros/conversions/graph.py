"""The keyframe graph and the deformation graph as markers."""

import numpy as np
from geometry_msgs.msg import Point
from numpy.typing import NDArray
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.edge import EdgeKind
from elasticfusion_ros.graph.pose_graph import PoseGraph

_Colour = tuple[float, float, float, float]
_EDGE_COLOURS: dict[EdgeKind, _Colour] = {
    EdgeKind.ODOMETRY: (0.3, 0.6, 1.0, 1.0),
    EdgeKind.WHEELS: (0.6, 0.6, 0.6, 0.5),
    EdgeKind.GYRO: (0.3, 0.9, 0.9, 0.5),
    EdgeKind.TRACKING: (0.5, 0.8, 0.4, 0.5),
    EdgeKind.LOCAL: (1.0, 0.9, 0.2, 1.0),
    EdgeKind.GLOBAL: (0.8, 0.4, 1.0, 1.0),
}
_WHITE, _RED = (1.0, 1.0, 1.0, 1.0), (1.0, 0.15, 0.15, 1.0)
_MAX_LABELS = 200


def keyframes_message(header: Header, graph: PoseGraph, shown: NDArray[np.bool_]) -> MarkerArray:
    """The `shown` keyframes and the edges between them, in a namespace for each kind of edge."""
    positions = graph.poses[:, :3, 3]
    edges = graph.edges[shown[graph.edges["first"]] & shown[graph.edges["second"]]]

    def lines(name: str, chosen: NDArray[np.bool_], colour: _Colour) -> Marker:
        ends = np.column_stack([edges["first"][chosen], edges["second"][chosen]]).ravel()
        return _marker(header, name, Marker.LINE_LIST, positions[ends], 0.012, colour)

    markers = [_marker(header, "keyframes", Marker.SPHERE_LIST, positions[shown], 0.06, _WHITE)]
    for kind, colour in _EDGE_COLOURS.items():
        markers += [lines(kind.name.lower(), (edges["kind"] == kind) & ~edges["retracted"], colour)]
    return MarkerArray(markers=[*markers, lines("retracted", edges["retracted"], _RED)])


def loop_labels(header: Header, graph: PoseGraph, shown: NDArray[np.bool_]) -> list[Marker]:
    """The id above the middle of each loop that stands. The first marker clears the old ones."""
    edges = graph.edges
    ids = np.flatnonzero(
        (edges["kind"] > EdgeKind.TRACKING) & ~edges["retracted"] & shown[edges["first"]]
    )
    # Of too many, the latest; and a recognised place before any local loop.
    ids = ids[np.argsort(edges["kind"][ids], kind="stable")[-_MAX_LABELS:]]
    markers = [Marker(header=header, ns="loop_ids", id=-1, action=Marker.DELETEALL)]
    for edge in ids.tolist():
        x, y, z = graph.poses[[edges["first"][edge], edges["second"][edge]], :3, 3].mean(axis=0)
        colour = _EDGE_COLOURS[EdgeKind(edges["kind"][edge])]
        label = _marker(header, "loop_ids", Marker.TEXT_VIEW_FACING, np.zeros((0, 3)), 0.15, colour)
        label.id, label.text, label.action = edge, str(edge), Marker.ADD
        label.pose.position = Point(x=float(x), y=float(y), z=float(z) + 0.15)
        markers.append(label)
    return markers


def deformation_message(header: Header, nodes: Array) -> MarkerArray:
    """The nodes of the deformation graph, and the chain that joins them in order of time."""
    spheres = _marker(header, "nodes", Marker.SPHERE_LIST, nodes, 0.04, (1.0, 0.6, 0.1, 1.0))
    chain = _marker(header, "edges", Marker.LINE_STRIP, nodes, 0.004, (1.0, 0.6, 0.1, 0.5))
    return MarkerArray(markers=[spheres, chain])


def _marker(
    header: Header, name: str, kind: int, positions: Array, size_m: float, colour: _Colour
) -> Marker:
    """One with no points deletes the last of its name."""
    points = [Point(x=x, y=y, z=z) for x, y, z in positions.tolist()]
    rgba = ColorRGBA(**dict(zip("rgba", colour, strict=True)))
    marker = Marker(header=header, ns=name, type=kind, points=points, color=rgba)
    marker.scale.x = marker.scale.y = marker.scale.z = size_m
    marker.action = Marker.ADD if points else Marker.DELETE
    return marker
