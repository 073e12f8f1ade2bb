import shutil
from typing import NamedTuple

import pytest

from elasticfusion_ros.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def exit_status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture
def elasticfusion(capsys):
    """Runs the command in this process, which spares each test the loading of kernels."""
    return lambda *arguments: Outcome(exit_status(*arguments), *capsys.readouterr())


@pytest.fixture(scope="session")
def simulated_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    assert exit_status("simulate", "room", "-o", folder, "--width", 160, "--max-frames", 36) == 0
    return folder


@pytest.fixture
def recording(simulated_folder, tmp_path):
    """A copy to spoil, under a name that Rich would take for markup."""
    return shutil.copytree(simulated_folder, tmp_path / "[bold]my room :smile:")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "[red]out"
