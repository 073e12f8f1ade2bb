"""The libraries of the extra `export`, which are loaded only when a format needs them."""

import importlib
from typing import Any

from elasticfusion_ros.errors import OutputError


def library(name: str) -> Any:
    """The module, or `OutputError` with the way to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise OutputError(
            f"This format needs {name}, which does not load ({error}): install it with "
            "`pip install '.[export]'` in the checkout."
        ) from error
