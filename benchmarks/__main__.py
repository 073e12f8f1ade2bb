"""Runs every benchmark, or those named, and rewrites their sections of the two pages."""

import ast
import re
import subprocess
import sys
from pathlib import Path

_FOLDER = Path(__file__).parent
_MAIN_PAGE, _DETAIL_PAGE = _FOLDER.parent / "docs" / "benchmarks.md", _FOLDER / "README.md"
_RUNNABLE = '__name__ == "__main__"'


def main() -> None:
    """Each runs in a process of its own. The exit status counts those that failed."""
    modules = sorted(_FOLDER.glob("[a-z]*.py"))
    topics = [each.stem for each in modules if _RUNNABLE in each.read_text()]
    if unknown := set(sys.argv[1:]) - set(topics):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}: choose from {topics}.")
    failed = 0
    for topic in sys.argv[1:] or topics:
        print(f"\n## {topic}\n", flush=True)
        table = _measure(topic)
        failed += table is None
        if table:
            _rewrite_section(topic, table)
    sys.exit(failed)


def _measure(topic: str) -> str | None:
    """What the benchmark prints; None if it fails."""
    command, lines = [sys.executable, "-m", f"benchmarks.{topic}"], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines += [line] if line.startswith("|") else []
    return None if process.returncode else "".join(lines)


def _rewrite_section(topic: str, table: str) -> None:
    """The module's docstring gives the section its title and its method."""
    docstring = ast.get_docstring(ast.parse((_FOLDER / f"{topic}.py").read_text())) or topic
    title, _, method = docstring.partition("\n\n")
    command = f"`python -m benchmarks {topic}`"
    page = _MAIN_PAGE if f"\n{command}\n" in _MAIN_PAGE.read_text() else _DETAIL_PAGE
    if page == _MAIN_PAGE:  # the manual shows no column of targets
        table = re.sub(r"[^|\n]*\|$", "", table, flags=re.MULTILINE)
    section = f"## {title.removesuffix('.')}\n\n{method}\n\n{command}\n\n{table}"
    parts = re.split(r"\n(?=## )", page.read_text())
    place = next((i for i, part in enumerate(parts) if f"\n{command}\n" in part), len(parts))
    parts[place : place + 1] = [section]
    draft = page.with_suffix(".draft")
    draft.write_text("\n".join(parts))
    draft.replace(page)


main()
