"""The look of the plots in docs/benchmarks.md and benchmarks/README.md."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.harness import PICTURES


@contextmanager
def panels(name: str, *titles: str) -> Iterator[list[Axes]]:
    """Axes side by side, which are then written to `docs/images`."""
    figure = Figure(figsize=(4.6 * len(titles), 3.4), dpi=100, layout="constrained")
    row = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    yield row
    figure.savefig(PICTURES / f"{name}.png")
