"""Kernels compile once, and run wherever their cache can or cannot be kept."""

import errno
import importlib.util
import logging
import math
import os
import re
import subprocess
import sys
import tempfile

import numba
import pytest
from numba.core import caching

from elasticfusion_ros.core.compute import kernels
from elasticfusion_ros.maps.directional import observing


def forget():
    for cached in (kernels._cache_root, kernels._fingerprint, kernels._warn_of_no_cache):
        cached.cache_clear()


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A folder that holds an empty home, temporary folder and working folder."""
    for name in ("home", "tmp", "work"):
        (tmp_path / name).mkdir()
    (tmp_path / "file").touch()  # not even root can make a folder inside a file
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.chdir(tmp_path / "work")
    forget()
    yield tmp_path
    forget()


@pytest.fixture
def start(machine, monkeypatch, caplog):
    """Runs a tiny kernel as a new process would, and gives what was logged."""
    source = machine / "installed" / "doubling.py"
    source.parent.mkdir()
    source.write_text("def double(x: int) -> int:\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", source)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "doubling", module)
    spec.loader.exec_module(module)
    monkeypatch.setattr(kernels._log, "handlers", [caplog.handler])
    monkeypatch.setattr(kernels._log, "propagate", False)
    caplog.set_level(logging.INFO, kernels._log.name)

    def run():
        forget()
        caplog.clear()
        monkeypatch.setattr(kernels._CompileNotice, "last_given_s", -math.inf)
        assert [kernels.kernel(module.double)(21) for _ in range(2)] == [42, 42]
        return " ".join(caplog.messages)

    return run


def holders(machine):
    return {path.relative_to(machine).parts[0] for path in machine.rglob("*.nbi")}


def no_temporary_folder():
    raise FileNotFoundError(errno.ENOENT, "No usable temporary directory")


def test_only_the_first_start_compiles_and_says_so_once(start, machine):
    assert start().count("Compiling") == 1
    assert start() == ""
    assert holders(machine) == {"home"}
    assert numba.config.CACHE_DIR == ""


def test_numbas_own_setting_comes_first_and_xdg_second(start, machine, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(machine / "xdg"))
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "CACHE_DIR", str(machine / "chosen"))
        start()
    assert holders(machine) == {"chosen"}
    start()
    assert holders(machine) == {"chosen", "xdg"}


def test_an_unwritable_home_gives_way_to_the_temporary_folder(start, machine, monkeypatch):
    monkeypatch.setenv("HOME", str(machine / "file"))
    start()
    assert start() == ""
    assert holders(machine) == {"tmp"}


def test_a_user_with_no_home_leaves_nothing_in_the_working_folder(start, machine, monkeypatch):
    monkeypatch.delenv("HOME")
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setattr("pwd.getpwuid", lambda user: {}[user])
    start()
    assert holders(machine) == {"tmp"}
    assert not list((machine / "work").iterdir())


def test_a_home_is_enough_without_a_temporary_folder(start, machine, monkeypatch):
    monkeypatch.setattr(tempfile, "gettempdir", no_temporary_folder)
    start()
    assert holders(machine) == {"home"}


@pytest.mark.parametrize("trouble", ["read-only system", "another user's folders", "full disk"])
def test_with_no_cache_kernels_run_and_warn_once(start, machine, monkeypatch, trouble):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if trouble == "read-only system":
        monkeypatch.setenv("HOME", str(machine / "file"))
        monkeypatch.setattr(tempfile, "gettempdir", no_temporary_folder)
    elif trouble == "full disk":
        monkeypatch.setattr(caching.IndexDataCacheFile, "save", fail)
    else:
        monkeypatch.setattr(os, "getuid", lambda: os.geteuid() + 1)
    assert start().count("NUMBA_CACHE_DIR") == 1
    assert not holders(machine)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept_bytes", [0, 60])
def test_a_cache_cut_short_by_a_power_failure_mends_itself(start, machine, pattern, kept_bytes):
    start()
    (damaged,) = machine.rglob(pattern)
    os.truncate(damaged, kept_bytes)
    assert "Compiling" in start()
    assert start() == ""


def test_a_change_in_an_imported_helper_changes_the_cache_key(machine, monkeypatch):
    package = machine / "robot"
    package.mkdir()
    monkeypatch.setattr(kernels, "_PACKAGE", package)
    (package / "compute").mkdir()
    (package / "compute" / "kernels.py").touch()
    imports = (f"from robot.{name} import a\n" for name in ("helper", "plain", "compute"))
    (package / "user.py").write_text("".join(imports))

    def key(helper, plain):
        (package / "helper.py").write_text(f"from robot.compute.kernels import f32\na = {helper}")
        (package / "plain.py").write_text(f"a = {plain}")
        forget()
        return kernels._fingerprint(package / "user.py")

    assert key(1, 1) == key(1, 2) != key(2, 1)


def test_a_kernel_holds_its_long_helpers_itself_so_that_it_rounds_as_its_cached_copy(machine):
    fresh = kernels.kernel(observing.found_surfels._function).load()
    (code,) = fresh.inspect_llvm().values()
    defined = re.findall(r"^define .*elasticfusion_ros.*", code, re.M)
    assert defined and not [line for line in defined if "linkonce" in line]


_PRINT_KERNELS_LOADED = """
import sys
from elasticfusion_ros import Slam, simulation
from elasticfusion_ros.core.compute.kernels import Kernel
Kernel.load = lambda kernel: print(kernel._function.__module__)
Slam()
assert not any(name.endswith(".gloss") for name in sys.modules)
"""


def test_a_plain_run_loads_no_kernel_of_the_grid_the_lights_or_another_model():
    loaded = subprocess.check_output([sys.executable, "-c", _PRINT_KERNELS_LOADED], text=True)
    parts = {".".join(module.split(".")[1:3]) for module in loaded.split()}
    assert {part for part in parts if part.startswith(("maps", "layers"))} == {"maps.surfels"}


_RUN_FROM_THE_CACHE = """
import sys
import numpy as np
from elasticfusion_ros.core.compute.arrays import Floats1
from elasticfusion_ros.core.compute.kernels import kernel

@kernel
def ones(count: int) -> Floats1:
    return np.ones(count, np.float32)

print(ones(3).sum(), 'numba.np.linalg' in sys.modules)
"""


def test_a_cached_kernel_allocates_without_the_compiler_being_set_up(machine):
    (script := machine / "ones.py").write_text(_RUN_FROM_THE_CACHE)
    said = [subprocess.check_output([sys.executable, script], text=True) for _ in range(2)]
    assert said == ["3.0 True\n", "3.0 False\n"]


def test_the_same_code_in_another_place_and_of_another_date_compiles_nothing(start, machine):
    start()
    (moved := machine / "doubling.py").write_bytes((machine / "installed/doubling.py").read_bytes())
    double = sys.modules["doubling"].double
    double.__code__ = double.__code__.replace(co_filename=str(moved))
    assert start() == ""
