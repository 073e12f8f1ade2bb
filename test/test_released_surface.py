"""What was released keeps working. Additions pass here; removals and changed names fail."""

import inspect
import json
import pkgutil
import re
from inspect import Parameter
from pathlib import Path

import pytest
import yaml
from numpy.testing import assert_allclose
from typer.main import get_command

from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.cli.commands import app
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.settings import load_config
from elasticfusion_ros.simulation import SCENES, simulate

RELEASED = yaml.safe_load(Path(__file__).with_name("released_surface.yaml").read_text())
SAVED_MAPS = Path(__file__).with_name("saved_maps")
SETTINGS = {f"{group}.{name}" for group, names in RELEASED["settings"].items() for name in names}
STAGES = "odometry", "mapping", "loop_closure", "light_estimation"


def missing(released_words, offered):
    return sorted(set(released_words.split()) - set(offered))


def dotted_keys(value, prefix=""):
    """Of a JSON document. A list has the keys of its members."""
    if isinstance(value, list):
        for member in value:
            yield from dotted_keys(member, prefix)
    elif isinstance(value, dict):
        for key, member in value.items():
            yield prefix + key
            yield from dotted_keys(member, f"{prefix}{key}.")


def elasticfusion(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    assert stop.value.code == 0


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    elasticfusion("simulate", "room", "-o", folder, "--width", 96, "--max-frames", 40)
    return folder


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_every_call_that_worked_still_binds(name):
    released = inspect.signature(eval(f"lambda {RELEASED['signatures'][name][1:-1]}: None"))
    current = inspect.signature(pkgutil.resolve_name(f"elasticfusion_ros.{name}"))
    for position, old in enumerate(released.parameters.values()):
        new = current.parameters[old.name]
        assert new.kind in (old.kind, Parameter.POSITIONAL_OR_KEYWORD), old.name
        if old.kind is Parameter.POSITIONAL_OR_KEYWORD:
            assert list(current.parameters).index(old.name) == position, old.name
        if old.default not in (Parameter.empty, ...):
            assert new.default == old.default, old.name
    required = [
        old.name
        for old in released.parameters.values()
        if old.default is Parameter.empty and old.kind is not Parameter.VAR_KEYWORD
    ]
    current.bind(**dict.fromkeys(required))


def test_constants_and_scenes():
    for name in RELEASED["constants"].split():
        pkgutil.resolve_name(f"elasticfusion_ros.{name}")
    assert not missing(RELEASED["scenes"], SCENES)


def test_results_have_their_attributes(room, showroom):
    slam, simulation = Slam(Config(lights={"enabled": True})), simulate("room", width=96)
    trackings = list(map(slam.process, showroom.frames))
    directional = Slam(load=SAVED_MAPS / "version_1_directional.efmap")
    results = {
        "slam": slam,
        "tracking": trackings[-1],
        "trajectory": slam.trajectory(),
        "cloud": slam.cloud(),
        "mesh": Slam(load=SAVED_MAPS / "version_1_tsdf.efmap").mesh(),
        "grid": slam.grid(),
        "light": slam.lights()[0],
        "direction": directional.directions()[0],
        "directional_cloud": directional.cloud(),
        "recording": open_recording(room),
        "frame": simulation.frame(0),
        "simulation": simulation,
        "scene": simulation.scene,
        "scenario": SCENES["room"],
    }
    for kind, names in RELEASED["attributes"].items():
        assert not missing(names, dir(results[kind])), kind


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_arguments_and_flags(command):
    released = RELEASED["commands"][command].split()
    parameters = get_command(app).commands[command].params
    flags = {
        flag + (":0" if each.is_flag else f":{each.nargs}").removesuffix(":1")
        for each in parameters
        if each.param_type_name == "option"
        for flag in (*each.opts, *each.secondary_opts)
    }
    assert {word for word in released if word.startswith("-")} <= flags
    arguments = [each for each in parameters if each.param_type_name == "argument"]
    count = sum(word.startswith("<") for word in released)
    assert len(arguments) >= count and not any(each.required for each in arguments[count:])
    assert all(set(each.opts) & set(released) for each in parameters[count:] if each.required)


def test_settings_presets_and_choices_are_accepted(tmp_path):
    file = tmp_path / "released.yaml"
    file.write_text(yaml.safe_dump(RELEASED["settings"]))
    config = load_config(file)
    for group, values in RELEASED["settings"].items():
        assert {name: getattr(getattr(config, group), name) for name in values} == values
    for preset in RELEASED["presets"].split():
        load_config(preset=preset)
    for backend in RELEASED["backends"].split():
        Config(compute={"backend": backend})
    for model in RELEASED["maps"]:
        Config(mapping={"model": model})


@pytest.mark.parametrize("model", RELEASED["maps"])
def test_a_map_of_format_1_opens_whole_and_stays_so_when_saved(tmp_path, model):
    released = RELEASED["maps"][model]
    opened = Slam(load=SAVED_MAPS / released["file"])
    opened.save(tmp_path)
    for slam in (opened, Slam(load=tmp_path)):
        cloud = slam.cloud()
        assert (slam.report()["model"], len(cloud)) == (model, released["points"])
        for name, mean in released["means"].items():
            assert_allclose(getattr(cloud, name).mean(axis=0, dtype=float), mean, 1e-5, 1e-5)


@pytest.mark.parametrize("model", RELEASED["maps"])
def test_a_run_writes_its_files_and_the_keys_of_its_report(room, tmp_path, model):
    """A run that finds its place in a loaded map has a closure to report."""
    loaded = SAVED_MAPS / RELEASED["maps"][model]["file"]
    start = ("--lights", "--load", loaded) if model == "surfels" else ("--model", model)
    coarse = "--set", "volume.voxel_m=0.08"
    elasticfusion("run", room, "-o", tmp_path, "--grid", "--mesh", *coarse, *start)
    assert not missing(RELEASED["files"], (file.name for file in tmp_path.iterdir()))
    keys = dotted_keys(json.loads((tmp_path / "report.json").read_text()))
    assert not missing(f"{RELEASED['report']['any']} {RELEASED['report'][model]}", keys)


@pytest.mark.parametrize("launch", RELEASED["launches"])
def test_launches_keep_their_arguments_and_defaults(checkout, capsys, launch):
    assert (checkout / "launch" / f"{launch}.launch.py").is_file()
    elasticfusion("launch", launch, "--show-args")
    shown = [word.removesuffix(":=") for word in capsys.readouterr().out.split() if ":=" in word]
    released = f"{RELEASED['arguments_of_every_launch']} {RELEASED['launches'][launch]}"
    assert not missing(released, shown)


def test_executables_and_camera_presets_are_installed(checkout):
    programs = re.search(r"foreach\(name (.*)\)", (checkout / "CMakeLists.txt").read_text())[1]
    assert not missing(RELEASED["executables"], programs.split())
    assert not missing(RELEASED["cameras"], (f.stem for f in checkout.glob("config/cameras/*")))


@pytest.mark.parametrize("file", RELEASED["interfaces"])
def test_messages_and_services_keep_their_fields(checkout, file):
    parts = re.sub("#.*", "", (checkout / file).read_text()).split("---")
    for released, part in zip(RELEASED["interfaces"][file], parts, strict=True):
        assert set(released.split(", ")) <= {" ".join(line.split()) for line in part.splitlines()}


class TestRunningNodes:
    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, shared_rig):
        shared_rig.start("slam", **{"lights.enabled": True})
        shared_rig.start("explorer")
        shared_rig.start("simulated_robot")
        shared_rig.wait_for(
            lambda: sum(each.log.count("Ready.") for each in shared_rig.programs) >= 6
        )
        return shared_rig

    @pytest.mark.parametrize("node", RELEASED["nodes"])
    def test_topics_and_services(self, rig, node):
        from rclpy.qos import DurabilityPolicy

        released, graph = RELEASED["nodes"][node], rig.node
        queries = {
            "subscribes": graph.get_subscriber_names_and_types_by_node,
            "publishes": graph.get_publisher_names_and_types_by_node,
            "serves": graph.get_service_names_and_types_by_node,
        }

        def absent():
            return [
                (role, name)
                for role, query in queries.items()
                for name, kind in released.get(role, {}).items()
                if (graph.resolve_topic_name(name), [kind]) not in query(node, rig.namespace)
            ]

        rig.wait_for(lambda: (node, rig.namespace) in graph.get_node_names_and_namespaces())
        try:
            rig.wait_for(lambda: not absent())
        finally:
            assert not absent()
        for name in released["publishes"].keys() & RELEASED["latched"].split():
            (publisher,) = graph.get_publishers_info_by_topic(graph.resolve_topic_name(name))
            assert publisher.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL, name

    @pytest.mark.parametrize("node", RELEASED["nodes"])
    def test_parameters_and_their_defaults(self, rig, node):
        from rcl_interfaces.srv import GetParameters, ListParameters
        from rclpy.parameter import parameter_value_to_python

        released = RELEASED["nodes"][node].get("parameters", {})
        declared = set(rig.call(f"{node}/list_parameters", ListParameters).result.names)
        if node in STAGES:
            released = released | RELEASED["stage_parameters"]
            assert declared >= SETTINGS
        assert declared >= released.keys()
        values = rig.call(f"{node}/get_parameters", GetParameters, names=list(released)).values
        assert dict(zip(released, map(parameter_value_to_python, values), strict=True)) == released
