"""`python -m elasticfusion_ros.ros EXECUTABLE [--ros-args ...]`, where `ros2 run` is absent."""

import sys

from elasticfusion_ros.ros.launch.suite import EXECUTABLES
from elasticfusion_ros.ros.main import main

if len(sys.argv) < 2 or sys.argv[1] not in EXECUTABLES:
    sys.exit(f"Name an executable: {', '.join(EXECUTABLES)}.")
main(sys.argv.pop(1))
