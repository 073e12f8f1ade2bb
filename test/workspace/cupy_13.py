"""The CuPy that NumPy 1 allows. It is a large download, so only `test-workspace all` runs this."""

import subprocess
import sys

_COMPILE = """
import cupy
from cupy_backends.cuda.libs import nvrtc
from elasticfusion_ros.gpu.cuda import device
assert cupy.__version__.startswith("13.")
device.load_nvrtc()
program = nvrtc.createProgram(device.kernel_source(), "kernels.cu", (), ())
nvrtc.compileProgram(program, (*device.OPTIONS, "-arch=sm_87"))
assert nvrtc.getCUBIN(program)
"""


def test_it_compiles_the_kernels_with_the_compiler_from_pip(checkout):
    script = checkout / "scripts/make_environment.py"
    subprocess.run([sys.executable, script, sys.prefix, "cuda"], check=True)
    subprocess.run([sys.executable, "-c", _COMPILE], check=True)
