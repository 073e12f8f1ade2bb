"""Make the nodes' virtual environment in a colcon workspace: make_environment.py FOLDER [EXTRAS].

It adds to the system's packages what they lack, and keeps pip from replacing the NumPy and the
OpenCV that ROS was built against. CMakeLists.txt runs it with the Python of the ROS installation.
"""

import importlib
import re
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"
OPENCV = "opencv_python_headless"


def create(folder: Path) -> None:
    """With the system's packages in sight."""
    try:
        venv.create(folder, system_site_packages=True, symlinks=True, with_pip=True)
    except (subprocess.CalledProcessError, SystemExit):
        sys.exit(f"Cannot make {folder}: install python3-venv, as `rosdep install` does.")


def system_version(module: str) -> str | None:
    """Of a library of the system, not of one that the user has put in ~/.local."""
    python = Path(sys.base_prefix, "bin", f"python3.{sys.version_info.minor}")
    command = [str(python), "-I", "-c", f"import {module}; print({module}.__version__)"]
    found = re.match(r"[\d.]*\d", subprocess.run(command, capture_output=True, text=True).stdout)
    return found[0] if found else None


def hold_numpy(folder: Path) -> None:
    """cv_bridge and the messages fail under a later major version. It binds every later pip."""
    version, constraints = system_version("numpy"), folder / "constraints.txt"
    constraints.write_text(f"numpy<{int(version.split('.')[0]) + 1}\n" if version else "")
    (folder / "pip.conf").write_text(f"[install]\nconstraint = {constraints.as_uri()}\n")


def vouch_for_opencv() -> None:
    """The system's has no record that pip reads, so pip would install a second."""
    if (version := system_version("cv2")) and not any(metadata.distributions(name=OPENCV)):
        record = Path(sysconfig.get_path("purelib"), f"{OPENCV}-{version}.dist-info")
        record.mkdir()
        text = f"Metadata-Version: 2.1\nName: {OPENCV}\nVersion: {version}\n"
        (record / "METADATA").write_text(text)
        (record / "RECORD").write_text(f"{record.name}/METADATA,,\n{record.name}/RECORD,,\n")


def pip_install(*wanted: str) -> None:
    """Into this environment."""
    options = "--quiet", "--disable-pip-version-check", "--no-warn-conflicts"
    if subprocess.run([sys.executable, "-m", "pip", "install", *options, *wanted]).returncode:
        sys.exit(
            "pip could not install the libraries: see its message. With no network, name a Python "
            "that has them with --cmake-args -DELASTICFUSION_PYTHON=PATH."
        )


def requirements(extras: list[str]) -> list[str]:
    """Those of pyproject.toml."""
    reader = "tomllib" if sys.version_info >= (3, 11) else "tomli"
    if reader == "tomli":
        pip_install(reader)
        importlib.invalidate_caches()
    project = importlib.import_module(reader).loads(PROJECT.read_text("utf-8"))["project"]
    optional = project["optional-dependencies"]
    if unknown := set(extras) - optional.keys():
        sys.exit(f"There is no extra '{unknown.pop()}': choose from {', '.join(optional)}.")
    return [*project["dependencies"], *(each for extra in extras for each in optional[extra])]


def main(folder: Path, extras: str = "") -> None:
    """A build that changes nothing needs no network."""
    stamp, wanted = folder / "installed.txt", f"{sys.version}\n{extras}\n{PROJECT.read_text()}"
    if Path(sys.prefix).resolve() != folder:
        if stamp.exists() and stamp.read_text() == wanted:
            return
        create(folder)
        inside = [str(folder / "bin" / "python"), __file__, str(folder), extras]
        sys.exit(subprocess.run(inside).returncode)
    hold_numpy(folder)
    vouch_for_opencv()
    pip_install(*requirements(["workspace", *filter(None, map(str.strip, extras.split(",")))]))
    stamp.write_text(wanted)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *sys.argv[2:])
