"""Every back end that can run here, and frames to give them."""

import glob
import runpy
import sys
from pathlib import Path

import pytest

from elasticfusion_ros import Config, Slam, open_recording
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu import devices as backend
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="session")
def emulation():
    return runpy.run_path(str(Path(__file__).with_name("emulated_cupy.py")))


@pytest.fixture
def cupy(emulation, monkeypatch):
    """From here on, `import cupy` gives the emulation."""
    # The real CuPy leaves lazy modules, which Hypothesis would load against the emulation.
    for name in [name for name in sys.modules if name.startswith(("cupy.", "cupyx"))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "cupy", emulation["EmulatedCupy"]())
    return sys.modules["cupy"]


@pytest.fixture(scope="session")
def new_opengl():
    """Makes a splatter: on the GPU if there is one, else on Mesa's llvmpipe."""
    pytest.importorskip("OpenGL")
    try:
        from elasticfusion_ros.gpu.opengl.splatter import OpenGlSplatter

        OpenGlSplatter(allow_software=True)
    except (ImportError, BackendError) as error:
        pytest.skip(f"OpenGL needs libegl1, libopengl0 and libgl1-mesa-dri: {error}")
    return lambda: OpenGlSplatter(allow_software=True)


@pytest.fixture(scope="session")
def opengl(new_opengl):
    return new_opengl()


@pytest.fixture(scope="session")
def nvidia_gpu():
    if not any(map(glob.glob, backend.NVIDIA_FILES)):
        pytest.skip("Needs a GPU from NVIDIA")


@pytest.fixture(scope="session")
def room():
    return simulate("room", width=96)


@pytest.fixture(scope="session")
def frames(room):
    return [room.frame(index) for index in range(12)]


@pytest.fixture(scope="session")
def new_slam():
    return lambda name, **options: Slam(Config(compute={"backend": name, "threads": 1}), **options)


@pytest.fixture(
    scope="session", params=["rgbd_dataset_freiburg1_rpy", "living_room_traj2_frei_png"]
)
def real_frames(request, data_folder):
    return list(open_recording(data_folder / request.param, start=100, max_frames=16))
