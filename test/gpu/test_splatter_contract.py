"""The tests of the CPU's splatting are the contract: here OpenGL has to pass each of them."""

import runpy
from pathlib import Path

import pytest

_SURFELS = Path(__file__).parents[1] / "maps" / "surfels"
_CONTRACT = runpy.run_path(str(_SURFELS / "test_splatting.py"))
_Bench = runpy.run_path(str(_SURFELS / "conftest.py"))["Bench"]

globals().update({name: test for name, test in _CONTRACT.items() if name.startswith("test_")})


@pytest.fixture(scope="session")
def new_bench(opengl):
    def make(*arguments, **options):
        bench = _Bench(*arguments, **options)
        bench.splatter = opengl
        return bench

    return make


@pytest.fixture
def bench(new_bench):
    return new_bench()


def test_a_splat_is_no_wider_than_its_slanted_disc(bench):
    """The disc's radius is 10 pixels, and at 80 degrees its width is 1.7 to each side."""
    bench.plant([[0.02, 0.01, 2]], normal=(0.985, 0, -0.174), radius_m=0.25)
    covered = bench.predicted().view.depth > 0
    assert covered.any(axis=1).sum() == 8
    assert covered.any(axis=0).sum() == 3
