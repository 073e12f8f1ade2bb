"""64-bit ARM.

Nothing here runs on ARM. Numba compiles every kernel as it would on a Cortex-A76 (Raspberry Pi 5),
with LLVM's AArch64 back end, and the loops that come out with NEON vectors are counted against
those of this machine. `pip` then resolves the package with each extra from wheels for
manylinux aarch64, with that platform's markers. `python -m benchmarks.arm wheels` prints only those
rows, and `python -m benchmarks.arm kernels WORD` only the kernels with that word in their path.
"""

import importlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from llvmlite import binding
from packaging.requirements import Requirement

_ROOT = Path(__file__).parents[1]
_TRIPLE, _CPU = "aarch64-unknown-linux-gnu", "cortex-a76"
_PYTHONS = "3.10", "3.11", "3.12", "3.13", "3.14"
_GLIBC_MINOR = 35  # Ubuntu 22.04's, as on a Jetson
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
    try:
        import tomllib
    except ImportError:
        raise SystemExit("The rows of wheels need Python 3.11 or later.") from None

    project = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    for python in _PYTHONS:
        wanted, lacking = {each for group in groups for each in _for_arm(group, python)}, []
        while name := _first_lacking(sorted(wanted), python):
            lacking.append(f"`{name}`")
            wanted = {each for each in wanted if Requirement(each).name.lower() != name}
        what = f"Python {python}: lacking wheels, of the package and all its extras"
        yield what, ", ".join(lacking) or "none", "none"


def _for_arm(requirements: list[str], python: str) -> list[str]:
    """`pip --platform` would judge the markers by this machine."""
    arm = {"platform_machine": "aarch64", "sys_platform": "linux", "python_version": python}
    parsed = map(Requirement, requirements)
    return [f"{r.name}{r.specifier}" for r in parsed if not r.marker or r.marker.evaluate(arm)]


def _first_lacking(requirements: list[str], python: str) -> str | None:
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, _GLIBC_MINOR + 1))]
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--dry-run",
        "--target",
        tempfile.gettempdir(),
    ]
    command += ["--only-binary=:all:", f"--python-version={python}"]
    command += [f"--platform={tag}_aarch64" for tag in tags]
    done = subprocess.run([*command, *requirements], capture_output=True, text=True)
    if not done.returncode:
        return None
    found = re.search(r"No matching distribution found for ([\w.-]+)", done.stderr)
    if not found or found[1].lower() not in {Requirement(r).name.lower() for r in requirements}:
        raise SystemExit(done.stderr)
    return found[1].lower()


if __name__ == "__main__":
    if sys.argv[1:2] == [_CROSS]:
        _cross_compile(sys.argv[2])
    else:
        from benchmarks.harness import show

        show(partial(figures, *sys.argv[1:]))
