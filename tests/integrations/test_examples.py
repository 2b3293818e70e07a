import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from peers import need_module
from processes import PATIENCE

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_closed_loop_sorts_more_arrays_with_mikado_than_with_binning():
    command = [sys.executable, EXAMPLES / "closed_loop.py", "--shots", "60"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.replace("%", "").splitlines()
    table = {name: cells for name, *cells in map(str.split, lines[2:4])}
    assert re.fullmatch(r"\( ?[-+]\d+\.5,  ?[-+]\d+\.5\) to \(.*\) um", lines[-1])
    assert float(table["mikado"][0]) >= 90 > 75 > float(table["binning"][0]) > 20
    assert all(0 < float(cells[3]) <= float(cells[4]) for cells in table.values())


def test_in_the_closed_loop_either_wrong_detection_leaves_a_defect():
    example = runpy.run_path(EXAMPLES / "closed_loop.py")
    sites, target = np.arange(4.0)[:, None] * [0, 1], np.array([0, 1, 1, 0], bool)

    def sort(atoms, seen):
        moves = example["plan_moves"](sites, np.array(seen, bool), target)
        return example["move"](sites, np.array(atoms, bool), *moves).astype(int).tolist()

    assert sort([1, 1, 0, 0], seen=[1, 1, 0, 0]) == [0, 1, 1, 0]
    assert sort([1, 0, 0, 0], seen=[1, 0, 0, 1]) == [0, 1, 0, 0]
    assert sort([1, 1, 0, 1], seen=[1, 0, 0, 1]) == [0, 0, 1, 0]


@pytest.mark.slow
def test_the_sites_brightness_evens_out_a_hologram_of_slmsuite():
    need_module("slmsuite")
    # In a process of its own, since slmsuite imports OpenCV, which points Qt to its own plugins.
    command = [sys.executable, EXAMPLES / "even_traps.py", "--seed", "1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=4 * PATIENCE)
    assert done.returncode == 0, done.stderr
    measured, true = np.array(re.findall(r"([\d.]+) % +([\d.]+) %", done.stdout), float).T
    assert true[0] >= 15 and true[-1] < 3
    np.testing.assert_allclose(measured, true, atol=1)
