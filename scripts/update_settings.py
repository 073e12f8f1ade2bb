"""Rewrite config/default.yaml and the tables in docs/settings.md from the settings' definitions."""

from pathlib import Path

from elasticfusion_ros.config import PRESETS, Config
from elasticfusion_ros.settings import format_settings, list_settings, load_config

ROOT = Path(__file__).parents[1]
MARKER = "<!-- scripts/update_settings.py writes everything below this line. -->\n"


def generated_files() -> dict[Path, str]:
    """Each file, with the text that it should have."""
    manual = ROOT / "docs" / "settings.md"
    prose = manual.read_text(encoding="utf-8").partition(MARKER)[0]
    return {
        ROOT / "config" / "default.yaml": format_settings(Config()),
        manual: f"{prose}{MARKER}\n{_settings_table()}\n{_presets_table()}",
    }


def _settings_table() -> str:
    lines = ["## All settings", "", "| Setting | Default | Unit | Meaning |", "|---|---|---|---|"]
    lines += [
        f"| `{setting.key}` | `{setting.value}` | {setting.unit} | {setting.meaning} |"
        for setting in list_settings(Config())
    ]
    return "\n".join(lines) + "\n"


def _presets_table() -> str:
    defaults = list_settings(Config())
    lines = ["## Presets", "", "| Preset | Changes |", "|---|---|"]
    for name in PRESETS:
        changed = [s for s in list_settings(load_config(preset=name)) if s not in defaults]
        changes = ", ".join(f"`{setting.key}={setting.value}`" for setting in changed)
        lines.append(f"| `{name}` | {changes or 'None'} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text, encoding="utf-8")
