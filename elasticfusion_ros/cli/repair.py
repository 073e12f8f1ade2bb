"""`elasticfusion merge` and `elasticfusion edit`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Argument, Option

from elasticfusion_ros.cli import options, terminal
from elasticfusion_ros.cli.refine import rework
from elasticfusion_ros.errors import InputError

_Number = TypeVar("_Number", int, float)
_MAPS_HELP = "Saved maps, or their folders. The first gives the frame, the model and the settings."
_DROP_HELP = "A wrong loop, by its id on the report page. May be repeated."
_LINK_HELP = "Two keyframes that show one place, by their numbers on that page. May be repeated."
_ERASE_HELP = (
    "Opposite corners of a box to erase, in the map's frame. `inf` leaves a side open. May be "
    "repeated."
)
_PAIR, _BOX = "KEYFRAME KEYFRAME", "X Y Z X Y Z"


def merge(
    saved_maps: Annotated[list[Path], Argument(metavar="MAP MAP...", help=_MAPS_HELP)],
    output: options.Output,
    mesh: options.Mesh = False,
    grid: options.Grid = False,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Make one map of several, where they overlap; write a run's files."""
    from elasticfusion_ros.repairing import check_several, merged

    check_several(saved_maps)
    work = partial(merged, saved_maps, progress=terminal.progress)
    rework(work, saved_maps, output, "merging", mesh, grid, assignments, threads)


def edit(
    saved_map: options.SavedMap,
    output: options.Output,
    drop_loop: Annotated[list[int] | None, Option(metavar="ID", help=_DROP_HELP)] = None,
    link: Annotated[list[str] | None, Option(metavar=_PAIR, help=_LINK_HELP)] = None,
    erase: Annotated[list[str] | None, Option(metavar=_BOX, help=_ERASE_HELP)] = None,
    mesh: options.Mesh = False,
    grid: options.Grid = False,
    assignments: options.Assignments = None,
    threads: options.Threads = None,
) -> None:
    """Drop a loop, link two keyframes or erase a box; solve again, and write a run's files."""
    links = [_numbers(each, int, "--link", _PAIR) for each in link or []]
    boxes = [_numbers(each, float, "--erase", _BOX) for each in erase or []]
    if not (drop_loop or links or boxes):
        raise InputError("There is nothing to edit: give --drop-loop, --link or --erase.")
    from elasticfusion_ros.repairing import Edits, edited

    edits = Edits.of(drop_loop or [], links, boxes)
    work = partial(edited, saved_map, edits, progress=terminal.progress)
    rework(work, [saved_map], output, "editing", mesh, grid, assignments, threads)


def _numbers(text: str, kind: Callable[[str], _Number], option: str, form: str) -> list[_Number]:
    """Spaces or commas part them."""
    try:
        if len(numbers := list(map(kind, text.replace(",", " ").split()))) == len(form.split()):
            return numbers
    except ValueError:
        pass
    raise InputError(f"'{text}' does not suit {option}: give {len(form.split())} numbers, {form}.")
