import runpy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.config import PRESETS, Config
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.settings import format_settings, list_settings, load_config


def test_a_file_that_undoes_a_preset_gets_a_warning(checkout, caplog):
    load_config(checkout / "config/default.yaml")
    assert not caplog.text
    load_config(checkout / "config/default.yaml", preset="fine")
    assert "overrides input.working_width_px and mapping.fuse_interval_s" in caplog.text


def test_set_overrides_the_file_which_overrides_the_preset(tmp_path):
    path = tmp_path / "settings.yaml"
    path.write_text("input:\n  working_width_px: 160\n  max_depth_m: 3\ncompute:\n")
    config = load_config(path, preset="fine", assignments=["input.max_depth_m = 25e-1"])
    assert (config.input.working_width_px, config.input.max_depth_m) == (160, 2.5)
    assert config.mapping == Config(**PRESETS["fine"]).mapping != Config().mapping


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_a_windows_editor(tmp_path, encoding):
    text = "# caméra\r\ninput:\r\n\tmax_depth_m:\t3\r\n\r\ncompute.threads: 1"
    (tmp_path / "settings").write_bytes(text.encode(encoding))
    expected = Config(input={"max_depth_m": 3}, compute={"threads": 1})
    assert load_config(tmp_path / "settings") == expected


@given(st.sampled_from(sorted(PRESETS)), st.floats(1e-12, 1))
def test_the_listing_is_a_settings_file(tmp_path_factory, preset, near_m):
    config = load_config(preset=preset, assignments=[f"input.min_depth_m={near_m}"])
    path = tmp_path_factory.getbasetemp() / "listing.yaml"
    path.write_text(format_settings(config), encoding="utf-8")
    assert config.input.min_depth_m == near_m
    assert load_config(path) == config


def test_every_setting_has_a_unit_and_a_meaning():
    assert [s.key for s in list_settings(Config()) if not (s.unit and s.meaning)] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input:\n  max_depth: 3", "Did you mean 'input.max_depth_m'"),
        ("inptu:\n  max_depth_m: 3", "Did you mean 'input.max_depth_m'"),
        ("max_depth_m: 3", r"write group.name \(input.max_depth_m\)"),
        ("input:\n  max_depth_m: far", "cannot be 'far'"),
        ("input:\n  max_depth_m: 3\ninput:\n  min_depth_m: 1", "Line 3 .* appears twice"),
        ("input:\n  max_depth_m: 3\n min_depth_m: 1", "Line 3 "),
        ("input.max_depth_m=3", "holds no groups"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "settings").write_text(text)
    with pytest.raises(ConfigError, match=message):
        load_config(tmp_path / "settings")


@pytest.mark.parametrize("assignment", ["input.max_depth_m", "=3", "input=3", "compute.threads=["])
def test_bad_assignments(assignment):
    with pytest.raises(ConfigError):
        load_config(assignments=[assignment])


def test_the_default_file_and_the_manual_are_current(checkout):
    script = runpy.run_path(str(checkout / "scripts" / "update_settings.py"))
    for path, text in script["generated_files"]().items():
        assert path.read_text(encoding="utf-8") == text, "run scripts/update_settings.py"


def test_a_setting_that_is_no_longer_used_is_accepted_with_one_warning(caplog):
    for _ in range(2):
        assert Config(loops={"keyframe_dissimilarity": 0.2}).loops.keyframe_dissimilarity == 0.2
    assert caplog.text.count("keyframe_dissimilarity is no longer used") == 1
