"""What all tests share: repeatable Hypothesis runs, the real recordings, and no skips in CI."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

# As the command does, and before NumPy loads: idle BLAS threads spin on the kernels' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder that holds the public recordings."""
    folder = os.environ.get("ELASTICFUSION_DATA")
    if not folder:
        pytest.skip("ELASTICFUSION_DATA does not name a folder of real recordings")
    assert Path(folder).is_dir(), f"ELASTICFUSION_DATA is {folder}, which is not a folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def checkout():
    """The root of the source tree."""
    return Path(__file__).resolve().parents[1]


def _fail_if_skipped_in_ci(report):
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"With CI=true every test must run. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))
