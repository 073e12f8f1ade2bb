import os
import shutil
import subprocess
import sys
import zipfile
from xml.etree import ElementTree

import pytest


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def wheel(checkout, tmp_path_factory):
    """Built from the sdist, so that a file missing from either shows."""
    folder = tmp_path_factory.mktemp("packaging")
    leftovers = shutil.ignore_patterns(".*", "build", "dist", "install", "log", "out", "*.egg-info")
    shutil.copytree(checkout, folder / "source", ignore=leftovers)
    python("-m", "build", "--no-isolation", "--outdir", folder, folder / "source")
    (built,) = folder.glob("*.whl")
    return built


def test_the_wheel_is_pure_and_complete(wheel, checkout):
    version = ElementTree.parse(checkout / "package.xml").findtext("version")
    assert wheel.name == f"elasticfusion_ros-{version}-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    files = (p for p in checkout.glob("elasticfusion_ros/**/*") if p.is_file())
    sources = {p.relative_to(checkout).as_posix() for p in files if "__pycache__" not in p.parts}
    assert {name for name in names if name.startswith("elasticfusion_ros/")} == sources
    for ending in ("LICENSE", "config/default.yaml", "cameras/zed.yaml"):
        assert any(name.endswith(ending) for name in names), ending


@pytest.mark.slow
def test_the_installed_copy_maps_outside_the_checkout(wheel, tmp_path):
    """It compiles into an empty cache, as on a user's first run."""
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    installed = sorted(site.rglob("*"))
    environment = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options = {"cwd": tmp_path, "env": os.environ | environment}
    command = site / "bin" / "elasticfusion"

    assert str(site) in python("-c", "import elasticfusion_ros as p; print(p.__file__)", **options)
    # The checkout's simulator is compiled already.
    simulate = "-m elasticfusion_ros simulate room --width 160 --max-frames 8 -o"
    python(*simulate.split(), tmp_path / "in")
    first, second = (python(command, "run", "in", "-o", "out", **options) for _ in range(2))
    assert "Tracked 8 of 8" in second
    assert "Compiling" in first
    assert "Compiling" not in second
    assert sorted(site.rglob("*")) == installed, "the installation may be read-only"
