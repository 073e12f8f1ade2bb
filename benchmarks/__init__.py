"""The figures in docs/benchmarks.md and benchmarks/README.md."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads
