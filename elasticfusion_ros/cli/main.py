"""The entry point: sets up the process, runs a command and turns errors into exit statuses."""

import os
import sys

from elasticfusion_ros.cli import terminal
from elasticfusion_ros.cli.commands import app
from elasticfusion_ros.cli.interruption import INTERRUPTED
from elasticfusion_ros.errors import ElasticFusionError

BAD_INPUT = 2
_NO_MEMORY = (
    "The memory ran out: close other programs, map fewer frames at a time, or lower "
    "input.working_width_px or input.max_depth_m with --set."
)
# Libraries read these as they load. Their pools would only spin beside the kernels' threads.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "OPENCV_FOR_THREADS_NUM": "1",
    "OPENCV_LOG_LEVEL": "SILENT",  # the readers report a damaged image themselves
    # For the image formats whose headers the readers do not check themselves.
    "OPENCV_IO_MAX_IMAGE_WIDTH": "8192",
    "OPENCV_IO_MAX_IMAGE_HEIGHT": "8192",
}


def main(arguments: list[str] | None = None) -> None:
    """Run the command in `arguments`, or on the command line, and exit."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    with terminal.tolerating_faults(), terminal.showing_logs():
        try:
            app(arguments, prog_name="elasticfusion")
        except (ElasticFusionError, MemoryError) as error:
            terminal.note(f"Error: {getattr(error, 'template', _NO_MEMORY)}", style="red")
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
