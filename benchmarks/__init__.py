"""The figures in docs/benchmarks.md. `python -m benchmarks` measures them all."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads
