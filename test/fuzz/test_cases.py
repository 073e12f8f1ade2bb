"""Each fuzz target reads its `good` files, and survives every input that once made it fail."""

import runpy
from pathlib import Path

import pytest

TARGETS = runpy.run_path(str(Path(__file__).with_name("targets.py")))


@pytest.mark.parametrize(
    "case", sorted(TARGETS["CASES"].glob("*/*")), ids=lambda case: f"{case.parent.name}/{case.name}"
)
def test_case(case):
    is_read = TARGETS["is_read"](case.parent.name, case.read_bytes())
    assert is_read == case.name.startswith("good")
