"""What every command does about its command line, beyond Typer's own checks."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from typer.core import TyperGroup

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.wording import printable

_log = logging.getLogger(__name__)
_PATHS = "FILE", "IMAGE", "MAP", "OUT", "PATH"  # as the help names such an option's value
_NUMBERS = re.compile(r"(?:[-+\d.,\s]|(?<=[\d.])e|inf)+", re.IGNORECASE)


class Commands(TyperGroup):
    """Click keeps the last value of a repeated option in silence, and echoes what was typed."""

    def resolve_command(self, context: Any, words: list[str]) -> Any:
        name, command, rest = super().resolve_command(context, words)
        if command is not None:
            rest = _gathered(rest, command.params)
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


def _gathered(words: list[str], parameters: list[Any]) -> list[str]:
    """Typer cannot repeat an option that takes several numbers, so those become one word."""
    counts = {
        name: len(each.metavar.split())
        for each in parameters
        for name in each.opts
        if each.multiple and " " in (each.metavar or "")
    }
    gathered, left = [], list(words)
    while left:
        word = left.pop(0)
        name, _, value = word.partition("=")
        if name in counts:
            while left and _NUMBERS.fullmatch(left[0]):
                if len(value.replace(",", " ").split()) >= counts[name]:
                    break
                value = f"{value} {left.pop(0)}".strip()
            word = f"{name}={value}" if value else word
        gathered.append(word)
    return gathered


def _check_repeats(given: list[Any]) -> None:
    for option, count in Counter(given).items():
        if count == 1 or option.multiple or option.is_flag:
            continue
        said = f"{max(option.opts, key=len)} is given {count} times"
        if option.metavar in _PATHS:
            raise InputError(f"{said}, and all but one would be lost: give it once.")
        _log.warning("%s: only the last is used.", said)
