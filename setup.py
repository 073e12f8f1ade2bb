"""Pure Python, unless scripts/install-ros asks for the ROS 2 parts. See also pyproject.toml."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

PACKAGE = "elasticfusion_ros"
CMAKE_FOLDERS = "compat", "config", "launch", "msg", "resource", "rviz", "scripts", "srv", PACKAGE


def stand_ins():
    """The folders of compat/ whose package is not installed, or only as an earlier stand-in."""
    # pip removes these with the earlier installation. Its top_level.txt does not name them.
    ours = {file.parts[0] for each in distributions(name=PACKAGE) for file in each.files or ()}
    for folder in sorted(filter(Path.is_dir, Path("compat").iterdir())):
        if folder.name in ours or find_spec(folder.name) is None:
            yield folder


def build_with_cmake(source, stage, **options):
    """Build an ament package against the wheels in this environment, and install it in `stage`."""
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "AMENT_PREFIX_PATH": sys.prefix,
        "CMAKE_PREFIX_PATH": sys.prefix,
    }
    options |= {
        "BUILD_TESTING": "OFF",
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_INSTALL_PREFIX": stage,
        "PYTHON_INSTALL_DIR": "python",
        "Python3_EXECUTABLE": sys.executable,
    }
    with tempfile.TemporaryDirectory() as build:
        for arguments in (
            ["-S", source, "-B", build, *(f"-D{name}={value}" for name, value in options.items())],
            ["--build", build, "--parallel", str(os.cpu_count() or 1)],
            ["--install", build],
        ):
            subprocess.run(["cmake", *arguments], env=environment, check=True)


class BuildRosParts(build_ext):
    """Puts into the wheel what colcon would install, and the stand-ins."""

    def run(self):
        stage = Path(self.build_temp, "stage").resolve()
        for stale in (stage, self.build_lib):
            shutil.rmtree(stale, ignore_errors=True)
        # From a copy: CMake refuses NumPy's headers if the environment lies inside the source.
        with tempfile.TemporaryDirectory() as copy:
            for name in ("CMakeLists.txt", "package.xml", *CMAKE_FOLDERS):
                (shutil.copytree if Path(name).is_dir() else shutil.copy)(name, Path(copy, name))
            build_with_cmake(
                copy, stage, ELASTICFUSION_PYTHON=sys.executable, ELASTICFUSION_COMPILE="OFF"
            )
        for folder in stand_ins():
            if (folder / "CMakeLists.txt").exists():
                build_with_cmake(folder, stage)
            else:
                shutil.copytree(folder, stage / "python" / folder.name)
        leftovers = shutil.ignore_patterns("__pycache__", "*.egg-info")
        shutil.copytree(stage / "python", self.build_lib, ignore=leftovers)
        self.distribution.data_files = data_files(stage, ("include", "lib", "share"), Path())


def data_files(root, folders, destination):
    """Every file in some folders of `root`, to be installed below the environment's prefix."""
    files = (path for folder in folders for path in sorted((root / folder).rglob("*")))
    return [
        (str(destination / path.parent.relative_to(root)), [str(path)])
        for path in files
        if path.is_file() and "__pycache__" not in path.parts
    ]


if os.environ.get("ELASTICFUSION_BUILD_ROS") == "1":
    # An extension with no sources gives the wheel its platform tag, and makes build_ext run.
    parts = {
        "ext_modules": [Extension(f"{PACKAGE}._interfaces", [])],
        "cmdclass": {"build_ext": BuildRosParts},
    }
else:
    parts = {}

setup(data_files=data_files(Path(), ["config", "launch"], Path("share", PACKAGE)), **parts)
