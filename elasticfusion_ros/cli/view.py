"""`elasticfusion view`, and the window of `--view`."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from elasticfusion_ros.errors import InputError

if TYPE_CHECKING:
    from elasticfusion_ros.viewer.link import WindowLink


def view(
    path: Annotated[Path, Argument(metavar="OUT", help="An output folder, or a saved map.")],
) -> None:
    """Look at a result in a window."""
    from elasticfusion_ros.io.exports.export import PAGE_FILE
    from elasticfusion_ros.viewer.link import WindowLink
    from elasticfusion_ros.viewer.messages import Event, Status

    if not (path := path.expanduser()).exists():
        raise InputError(f"{path} does not exist: give the folder that a run wrote to.")
    page = (path if path.is_dir() else path.parent) / PAGE_FILE
    instead = f"open {page if page.exists() else f'the {PAGE_FILE} of the run'} in a browser"
    window = WindowLink(f"elasticfusion {path}", live=False, instead=instead)

    from elasticfusion_ros.viewer.scenes import read_scene  # slow: it imports Numba

    scene = read_scene(path)
    with window:
        window.send(scene)
        window.send(Status(f"{len(scene.cloud):,} points shown"))
        while (event := window.event(wait_s=None)) is not Event.CLOSED:
            if event is Event.FAILED:
                raise window.failure()


def live_window(wanted: bool, output: Path) -> "AbstractContextManager[WindowLink | None]":
    """A context that opens a run's window. A missing display or Open3D is refused at once."""
    if not wanted:
        return nullcontext()
    from elasticfusion_ros.io.exports.export import PAGE_FILE
    from elasticfusion_ros.viewer.link import WindowLink

    instead = f"leave out --view, and open {output / PAGE_FILE} in a browser after the run"
    return WindowLink(f"elasticfusion {output}", live=True, instead=instead)
