"""kernels/ rests on parts of Numba that it does not promise to keep. These tests say when one has gone."""

import subprocess
import sys
from importlib.metadata import version

import pytest

PRELUDE = """
import numba
import numpy as np
from mikado.kernels import compiled, lanes, pinned, stamp_table
"""
USES = {
    "LLVM vectors (lanes.py)": """
@numba.njit
def doubled_sum(values):
    return lanes.total(lanes.load(values, 0) * lanes.splat(2.0))
assert doubled_sum(np.ones(lanes.WIDTH, np.float32)) == 2 * lanes.WIDTH
""",
    "a type with its own unboxing (pinned.py)": """
@numba.njit
def second(arrays):
    return arrays.value[1][2]
assert second(pinned.Pinned((np.zeros(3), np.arange(3.0)))) == 2
""",
    "the count of trailing zeros (stamp_table.py)": """
@numba.njit
def zeros(number):
    return stamp_table.trailing_zeros(number)
assert zeros(8) == 3
""",
    "kernels without reference counts or checks of type (compiled.py)": """
@compiled.in_place
def first(values):
    return values[0]
assert compiled.unchecked(first, np.zeros(1))(np.full(1, 7.0)) == 7
""",
}


@pytest.mark.parametrize("use", USES)
def test_this_version_of_numba_has_the_internals(use, tmp_path):
    """In a process of its own, because a changed internal can crash the interpreter."""
    script = tmp_path / "probe.py"
    script.write_text(PRELUDE + USES[use], "utf-8")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, (
        f"Numba {version('numba')} with llvmlite {version('llvmlite')} breaks {use}. "
        f"Adapt mikado/kernels, or exclude this version in pyproject.toml.\n{done.stderr}"
    )
