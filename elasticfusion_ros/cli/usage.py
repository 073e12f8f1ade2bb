"""What every command does about its command line, beyond Typer's own checks."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer.core import TyperGroup

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.wording import printable

_log = logging.getLogger(__name__)
_PATHS = "FILE", "IMAGE", "MAP", "OUT", "PATH"  # as the help names such an option's value


class Commands(TyperGroup):
    """Click keeps the last value of a repeated option in silence, and echoes what was typed."""

    def resolve_command(self, context: Any, words: list[str]) -> Any:
        name, command, rest = super().resolve_command(context, words)
        if command is not None:
            lenient = command.context_class(command, parent=context, resilient_parsing=True)
            _check_repeats(command.make_parser(lenient).parse_args(list(rest))[2])
        return name, command, rest

    def parse_args(self, context: Any, words: list[str]) -> Any:
        with _printable_errors():
            return super().parse_args(context, words)

    def invoke(self, context: Any) -> Any:
        with _printable_errors():
            return super().invoke(context)


@contextmanager
def _printable_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Click's own class lies elsewhere in each release of Typer
        if word := getattr(error, "format_message", None):
            vars(error)["format_message"] = lambda: printable(word())
        raise


def _check_repeats(given: list[Any]) -> None:
    for option, count in Counter(given).items():
        if count == 1 or option.multiple or option.is_flag:
            continue
        said = f"{max(option.opts, key=len)} is given {count} times"
        if option.metavar in _PATHS:
            raise InputError(f"{said}, and all but one would be lost: give it once.")
        _log.warning("%s: only the last is used.", said)
