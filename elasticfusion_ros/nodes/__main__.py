"""`python -m elasticfusion_ros.nodes EXECUTABLE [--ros-args ...]`, where `ros2 run` is absent."""

import sys

from elasticfusion_ros.nodes.main import main
from elasticfusion_ros.nodes.suite import EXECUTABLES

if len(sys.argv) < 2 or sys.argv[1] not in EXECUTABLES:
    sys.exit(f"Name an executable: {', '.join(EXECUTABLES)}.")
main(sys.argv.pop(1))
