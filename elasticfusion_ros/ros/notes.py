"""What a node must know if it is started again."""

import contextlib
import json
import logging
import os
from pathlib import Path
from typing import Any

from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.exports.export import replace_together
from elasticfusion_ros.ros.launch.launcher import FOLDER_VARIABLE

_log = logging.getLogger(__name__)


def launch_folder(node_name: str) -> Path | None:
    """A folder for one node that lasts as long as its launch. None outside a launch."""
    folder = os.environ.get(FOLDER_VARIABLE)
    return Path(folder, node_name.lstrip("/")) if folder else None


class Notes:
    """Values that are written to a file whenever they change, if there is a folder for it."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self._file = folder and folder / name
        self.values: dict[str, Any] = {}
        if self._file:
            with contextlib.suppress(OSError, TypeError, ValueError):
                self.values = dict(json.loads(self._file.read_bytes()))

    def update(self, **values: Any) -> None:
        """A failure to write is logged: the node goes on."""
        self.values |= values
        if self._file:
            text = json.dumps(self.values).encode()
            try:
                replace_together(self._file.parent, {self._file.name: lambda to: to.write(text)})
            except OutputError as error:
                _log.warning("After a crash the node would not come back as it is. %s", error)

    def clear(self) -> None:
        """The next start is a new one."""
        self.values = {}
        if self._file:
            with contextlib.suppress(OSError):
                self._file.unlink()
