"""The workspace's environment, on top of the system's libraries."""

import json
import subprocess
import sys
from importlib import metadata

import cv2
import numpy as np


def test_the_old_libraries_of_the_system_are_out_of_the_way():
    import numba
    from transforms3d.quaternions import mat2quat

    assert numba.njit(lambda: 1)() == mat2quat(np.eye(3))[0] == 1


def test_pip_brings_neither_numpy_2_nor_a_second_opencv(checkout):
    assert np.__version__.startswith("1.") and cv2.__file__.startswith(sys.base_prefix)
    options = "--dry-run --quiet --report - --upgrade"
    wanted = "numpy", f"{checkout}[opengl]"
    command = [sys.executable, "-m", "pip", "install", *options.split(), *wanted]
    report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    brought = {each["metadata"]["name"].lower() for each in report["install"]}
    assert "pyopengl" in brought and not brought & {"numpy", "opencv-python-headless"}
    assert metadata.version("opencv-python-headless") == cv2.__version__
