import os
import shutil
import subprocess
import sys

_TESTS = """
import pytest

def test_device(): pytest.skip("Needs a GPU from NVIDIA")
def test_mesa(): pytest.skip("OpenGL needs libegl1")
def test_library(): pytest.importorskip("no_such_library")
"""


def test_in_ci_only_the_lack_of_a_gpu_excuses_a_test(checkout, tmp_path):
    shutil.copy(checkout / "test/conftest.py", tmp_path)
    (tmp_path / "test_skips.py").write_text(_TESTS)
    command = [sys.executable, "-m", "pytest", "-v"]
    environment = os.environ | {"CI": "true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    said = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    for outcome in ("test_device SKIPPED", "test_mesa FAILED", "test_library FAILED"):
        assert outcome in said.stdout
