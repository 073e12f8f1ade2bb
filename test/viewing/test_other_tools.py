"""Our results in Open3D."""

import numpy as np
import pytest

open3d = pytest.importorskip("open3d")


@pytest.mark.parametrize("through", ["the file", "the API"])
def test_the_cloud(mapped, results, through):
    ours = mapped.cloud()
    read = open3d.io.read_point_cloud(str(results / "map.ply"))
    theirs = read if through == "the file" else ours.to_open3d()
    assert len(ours) > 10_000
    np.testing.assert_array_equal(theirs.points, ours.positions)
    np.testing.assert_array_equal(theirs.normals, ours.normals)
    np.testing.assert_allclose(255 * np.asarray(theirs.colors), ours.colours, atol=1e-6)


def test_the_mesh(mapped, results):
    ours, theirs = mapped.mesh(), open3d.io.read_triangle_mesh(str(results / "mesh.ply"))
    np.testing.assert_array_equal(theirs.vertices, ours.vertices)
    np.testing.assert_array_equal(theirs.triangles, ours.triangles)
    np.testing.assert_allclose(255 * np.asarray(theirs.vertex_colors), ours.colours, atol=1e-6)
    assert theirs.is_edge_manifold() and theirs.get_surface_area() > 20
