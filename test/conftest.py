"""What all tests share: repeatable Hypothesis runs, the real recordings, and no skips in CI."""

import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

# As the command does, and before NumPy loads: idle BLAS threads spin on the kernels' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def signals_reach_children():
    """`&` and nohup ignore some signals. A child inherits that, but not a handler."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)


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


@pytest.fixture(scope="session")
def showroom():
    """Eight seconds past two lamps, at 10 Hz."""
    import numpy as np

    from elasticfusion_ros.core.geometry.transforms import inverse, transform_points
    from elasticfusion_ros.simulation import simulate

    simulation = simulate("glossy", width=240)
    indices = range(0, 240, 3)
    poses = simulation.ground_truth.poses[indices]

    def assert_lamps(lights, map_from_first_camera):
        lamps = transform_points(map_from_first_camera @ inverse(poses[0]), simulation.scene.lamps)
        gaps_m = np.array([np.linalg.norm(lamps - light.position, axis=1) for light in lights])
        assert len(lights) == len(lamps)
        assert gaps_m.min(axis=0).max() < 0.15

    frames = list(map(simulation.frame, indices))
    return SimpleNamespace(frames=frames, poses=poses, assert_lamps=assert_lamps)


@pytest.fixture(scope="session")
def correct():
    """Makes a run apply a local closure that moves its camera rigidly, and deforms its map."""
    from elasticfusion_ros.graph.closure import Closure, ClosureKind, Findings

    def correct(slam, new_from_old, deformation):
        atlas, pose = slam.backend.atlas, slam.backend.last_prediction[0].pose
        moved = new_from_old @ atlas.placement.in_map(pose)
        closure = Closure(atlas.revision, pose, moved, deformation, ClosureKind.LOCAL, 0.0)
        assert slam.backend.add(Findings(proposal=closure))

    return correct


def _fail_if_skipped_in_ci(report):
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        if not reason.startswith("Skipped: Needs a GPU"):
            report.outcome = "failed"
            report.longrepr = f"With CI=true every test must run, unless it needs a GPU. {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))
