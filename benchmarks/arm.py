"""64-bit ARM.

Nothing here runs on ARM. Numba compiles every kernel as it would on a Cortex-A76 (Raspberry Pi 5),
with LLVM's AArch64 back end, and the loops that come out with NEON vectors are counted against
those of this machine; a kernel with fewer gets a row. `uv` (`pip install uv`) then resolves the
package with each extra from wheels for manylinux aarch64, with that platform's markers.
`python -m benchmarks.arm wheels` prints only those rows, and
`python -m benchmarks.arm kernels WORD` only the kernels with that word in their path.
"""

import importlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from llvmlite import binding

_ROOT = Path(__file__).parents[1]
_TRIPLE, _CPU = "aarch64-unknown-linux-gnu", "cortex-a76"
_PYTHONS = "3.10", "3.11", "3.12", "3.13", "3.14"
_PLATFORM = "aarch64-manylinux_2_35"  # Ubuntu 22.04's, as on a Jetson
_NEON = re.compile(r"\bv\d+\.(?:2d|[24]s|[48]h|8b|16b)\b")
_CROSS = "cross-compile"


def figures(part: str = "", word: str = "") -> Iterator[Any]:
    """It needs a package index, and compiles for some minutes."""
    from benchmarks.harness import Row

    if part not in ("", "kernels", "wheels"):
        raise SystemExit("Choose kernels or wheels.")
    if part != "wheels":
        yield from (Row(*each) for each in _kernel_rows(word))
    if part != "kernels":
        yield from (Row(*each) for each in _wheel_rows())


def cross_compiled(word: str) -> dict[str, tuple[int, int]]:
    """Each kernel's vectorised loops and NEON instructions. Raises if one does not compile."""
    settings = os.environ | {"NUMBA_CPU_NAME": _CPU, "NUMBA_CPU_FEATURES": "+neon"}
    command = [sys.executable, "-m", "benchmarks.arm", _CROSS, word]
    lines = subprocess.check_output(command, env=settings, cwd=_ROOT, text=True).splitlines()
    return {name: (int(loops), int(neon)) for name, loops, neon in map(str.split, lines)}


def _kernel_rows(word: str) -> Iterator[tuple[str, ...]]:
    arm, here = cross_compiled(word), {}
    for name, kernel in _kernels(word).items():
        (result,) = kernel.load().overloads.values()
        here[name] = _vector_loops(str(result.library._get_module_for_linking()))
    yield "Kernels that compile", f"{len(arm)} of {len(here)}", "all"
    wide = [name for name in here if here[name]]
    kept = f"{sum(arm[name][0] > 0 for name in wide)} of {len(wide)}"
    yield "Kernels with vectorised loops here that have some with NEON", kept, "all"
    for name in wide:
        if arm[name][0] < here[name]:
            yield f"`{name}`: vectorised loops with NEON; here", f"{arm[name][0]}; {here[name]}"


def _kernels(word: str) -> dict[str, Any]:
    from elasticfusion_ros.core.compute.kernels import Kernel

    found = {}
    for file in sorted((package := _ROOT / "elasticfusion_ros").rglob("*.py")):
        path = ".".join(file.relative_to(package).with_suffix("").parts)
        if re.search(r"^@kernel|= kernel\(", file.read_text(), re.M):
            module = importlib.import_module(f"{package.name}.{path}")
            for name, value in vars(module).items():
                if isinstance(value, Kernel) and value._function.__module__ == module.__name__:
                    found[f"{path}.{name}"] = value
    return {name: each for name, each in found.items() if word in name}


def _vector_loops(code: str) -> int:
    bodies = re.findall(r"^vector\.body[\w.]*:.*?\n\n", code, re.M | re.S)
    return sum(bool(re.search(r"<\d+ x ", body)) for body in bodies)  # some are only unrolled


def _cross_compile(word: str) -> None:
    """In a process that has not imported Numba, and that never calls what it compiles."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    binding.get_process_triple = binding.get_default_triple = lambda: _TRIPLE
    from elasticfusion_ros.core.compute import kernels

    kernels._cache_root = lambda: None  # type: ignore[assignment]
    for name, kernel in _kernels(word).items():
        (result,) = kernel.load().overloads.values()
        code, assembly = result.library.get_llvm_str(), result.library.get_asm_str()
        if _TRIPLE not in code:
            raise SystemExit("This version of Numba has compiled for the machine itself.")
        print(name, _vector_loops(code), len(_NEON.findall(assembly)), flush=True)


def _wheel_rows() -> Iterator[tuple[str, ...]]:
    """`pip --platform` would judge the markers by this machine, and download every wheel."""
    if not (uv := shutil.which("uv")):
        raise SystemExit("The rows of wheels need uv: pip install uv.")
    command = [uv, "pip", "compile", "--quiet", "pyproject.toml", "--all-extras"]
    command += ["--only-binary=:all:", "--no-python-downloads", f"--python-platform={_PLATFORM}"]
    for python in _PYTHONS:
        done = subprocess.run(
            [*command, f"--python-version={python}"], capture_output=True, text=True, cwd=_ROOT
        )
        sys.stderr.write(done.stderr)
        names = re.findall(r"^([\w.-]+)==", done.stdout, re.M)
        lacks = "" if "pyrealsense2" in names else ", without `pyrealsense2`"
        measured = "some are lacking" if done.returncode else f"all {len(names)}{lacks}"
        yield f"Python {python}: wheels for the package and every extra", measured, "all"


if __name__ == "__main__":
    if sys.argv[1:2] == [_CROSS]:
        _cross_compile(sys.argv[2])
    else:
        from benchmarks.harness import show

        show(partial(figures, *sys.argv[1:]))
