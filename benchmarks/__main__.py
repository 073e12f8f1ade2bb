"""Runs every benchmark, or those named, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

_RUNNABLE = '__name__ == "__main__"'


def main() -> None:
    """Print each one's table under its name. The exit status counts those that failed."""
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    failed = 0
    for topic in sys.argv[1:] or [each.stem for each in modules if _RUNNABLE in each.read_text()]:
        print(f"\n## {topic}\n", flush=True)
        failed += subprocess.run([sys.executable, "-m", f"benchmarks.{topic}"]).returncode != 0
    sys.exit(failed)


main()
