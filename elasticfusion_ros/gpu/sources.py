"""The text of shaders and CUDA kernels."""

from collections.abc import Mapping
from pathlib import Path


def read_source(constants: Mapping[str, float], *files: str) -> str:
    """Files of this package, after macros that hand them the constants of the CPU's kernels."""
    macros = [
        f"#define {name} ({value}{'f' if isinstance(value, float) else ''})"
        for name, value in constants.items()
    ]
    texts = [(Path(__file__).parent / file).read_text(encoding="ascii") for file in files]
    return "\n".join([*macros, *texts])
