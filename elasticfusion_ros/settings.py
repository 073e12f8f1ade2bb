"""Settings from a preset, a file and the command line, and the listing of them all."""

import logging
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import yaml

from elasticfusion_ros.config import PRESETS, Config
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.io.sources.bounded_yaml import MAX_KB, TypedLoader
from elasticfusion_ros.io.sources.text import read_text

_LAYOUT = "write 'group:' lines with indented 'name: value' lines, as `elasticfusion config` does"


_log = logging.getLogger(__name__)


def load_config(
    file: str | Path | None = None, *, preset: str = "default", assignments: Sequence[str] = ()
) -> Config:
    """The preset, overridden by the YAML file, overridden by each `group.name=value`."""
    if preset not in PRESETS:
        raise ConfigError(f"There is no preset '{preset}': choose from {', '.join(PRESETS)}.")
    layers: list[Mapping[Any, Any]] = [PRESETS[preset]]
    if file is not None:
        layers.append(_read_file(Path(file).expanduser()))
        if undone := _undone(*layers):
            _log.warning("%s overrides %s of the preset '%s'.", file, " and ".join(undone), preset)
    return _layered(layers, assignments)


def changed(config: Config, assignments: Sequence[str]) -> Config:
    """Overridden by each `group.name=value`."""
    return _layered([config.model_dump()], assignments)


def _layered(layers: list[Mapping[Any, Any]], assignments: Sequence[str]) -> Config:
    groups: dict[str, dict[str, Any]] = {}
    for layer in [*layers, *map(_parse_assignment, assignments)]:
        for group, values in _grouped(layer):
            groups.setdefault(group, {}).update(values)
    return Config(**groups)


def _undone(preset: Mapping[Any, Any], later: Mapping[Any, Any]) -> list[str]:
    """The preset's settings that `later` overrides."""
    return [
        f"{group}.{name}"
        for group, values in _grouped(later)
        for name, value in values.items()
        if preset.get(group, {}).get(name, value) != value
    ]


def _grouped(layer: Mapping[Any, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for key, value in layer.items():
        group, _, name = str(key).partition(".")
        if name:
            yield group, {name: value}
        elif value is None or isinstance(value, Mapping):
            yield group, {str(inner): setting for inner, setting in (value or {}).items()}
        else:
            meant = [s.key for s in list_settings(Config()) if key in (s.group, s.name)]
            example = " or ".join(meant) or "`elasticfusion config` lists them"
            raise ConfigError(f"'{key}' is no setting: write group.name ({example}).")


def _read_file(path: Path) -> Mapping[Any, Any]:
    try:
        content = yaml.load(read_text(path, MAX_KB).expandtabs(2), TypedLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ConfigError(f"Line {line} of {path}: {error.problem}; {_LAYOUT}.") from error
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(f"{path} is not YAML: {_LAYOUT}.") from error
    if not isinstance(content, Mapping | None):
        raise ConfigError(f"{path} holds no groups of settings: {_LAYOUT}.")
    return content or {}


def _parse_assignment(assignment: str) -> dict[str, Any]:
    key, _, value = (part.strip() for part in assignment.partition("="))
    if not key or not value:
        raise ConfigError(f"--set {assignment} is incomplete: write --set group.name=value.")
    try:
        return {key: yaml.load(value, TypedLoader)}
    except (yaml.YAMLError, ValueError):
        return {key: value}  # Config then says what kind of value it takes


@dataclass(frozen=True)
class Setting:
    """One setting, for people to read. `value` is as YAML spells it."""

    group: str
    name: str
    value: str
    unit: str
    meaning: str

    @property
    def key(self) -> str:
        """The name that `--set` takes."""
        return f"{self.group}.{self.name}"


def list_settings(config: Config) -> list[Setting]:
    """Every setting with its value in `config`, in the order of their definitions."""
    settings = []
    for group, values in config.model_dump(mode="json").items():
        for name, field in type(getattr(config, group)).model_fields.items():
            value = yaml.safe_dump([values[name]], default_flow_style=True).strip()[1:-1]
            unit = (field.json_schema_extra or {}).get("unit") or ""
            settings.append(Setting(group, name, value, unit, field.description))
    return settings


def format_settings(config: Config) -> str:
    """A settings file that gives `config`, with each setting's meaning and unit as comments."""
    blocks = []
    for group, settings in groupby(list_settings(config), lambda setting: setting.group):
        lines = [f"{group}:"]
        for setting in settings:
            lines += [f"  # {line}" for line in textwrap.wrap(setting.meaning, 96)]
            unit = f"  # {setting.unit}" if setting.unit else ""
            lines.append(f"  {setting.name}: {setting.value}{unit}")
        blocks.append("\n".join(lines) + "\n")
    return "\n".join(blocks)
