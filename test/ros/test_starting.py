"""A start imports only what it needs: each library costs every node time and memory."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import nnls

from elasticfusion_ros.tracking.noise import _fit_not_below_zero

pytest.importorskip("rclpy")

_READERS, _REPORT = "elasticfusion_ros.io.sources.recording", "jinja2"
_NEVER = "scipy.optimize", "skimage", "open3d", "rich", _READERS
_SCIPY = "scipy.linalg", "scipy.sparse", "scipy.spatial", "scipy.special"
_UNUSED = {
    "odometry": (*_SCIPY, _REPORT, *_NEVER),
    "loop_closure": (*_SCIPY, _REPORT, *_NEVER),
    "mapping": (*_NEVER, "elasticfusion_ros.loops.detector"),
}


@pytest.mark.parametrize("node", _UNUSED)
def test_a_node_leaves_out_what_it_never_uses(node):
    program = f"import sys, elasticfusion_ros.ros.nodes.{node}; print(*sys.modules)"
    imported = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "numba" in imported and not imported & set(_UNUSED[node])


def test_the_noise_fit_that_spares_odometry_scipy_gives_its_results():
    for case in np.random.default_rng(0).normal(size=(100, 6, 3)):
        terms, wanted = case[:, :2], case[:, 2]
        found = _fit_not_below_zero(terms, wanted)
        np.testing.assert_allclose(found, nnls(terms, wanted)[0], atol=1e-9)


def test_pages_that_only_the_start_used_are_given_back_and_return_when_needed():
    program = """
import numba, psutil
from elasticfusion_ros.ros import resident

def mapped():
    return sum(each.rss for each in psutil.Process().memory_maps() if "libllvmlite" in each.path)

numba.njit(lambda: 1)()
before = mapped()
resident.release_start()
print(mapped() / before, numba.njit(lambda x: x + 1)(2))
"""
    share, result = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert float(share) < 0.25 and result == "3"
