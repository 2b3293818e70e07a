"""Time and memory of `mikado detect` as an archive grows, as ratios in one run.

    python benchmarks/archive.py [--frames 4000] [--write]

The archive is hard links to one simulated stack, so the disk's speed is not measured.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from doc_tables import FIGURES, publish, table

from mikado import Calibration, Detector, Simulator

STACK = 200  # frames in a file
CALIBRATION = {
    "camera": {"shape": [142, 142], "offset": 100.0, "gain": 1.0, "read_noise": 1.0},
    "lattice": {"origin": [9.0, 9.0], "vectors": [[2.5, 0.0], [0.0, 2.5]], "shape": [50, 50]},
    "psf": {"kind": "gaussian", "hwhm": 2.0},
    "signal": {"brightness": 500.0, "spread": 0.1},
}


def measure(folder: Path, frames: int, *flags: str) -> tuple[float, float]:
    """Seconds, and the peak MB of the largest process."""
    archive = Path(tempfile.mkdtemp(dir=folder))
    for k in range(frames // STACK):
        os.link(folder / "stack.npy", archive / f"{k}.npy")
    command = [
        sys.executable,
        "-m",
        "mikado_server",
        "detect",
        archive,
        "-c",
        "cal.npz",
        "-o",
        "out.h5",
        *flags,
    ]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = process, *process.children(recursive=True)  # on Windows, the first is only a launcher
            peak = max(peak, *(each.memory_info().rss for each in family))
        time.sleep(0.1)
    if process.returncode:
        sys.exit("mikado detect failed")
    return time.perf_counter() - start, peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=4000, help="in the smaller archive")
    parser.add_argument("--write", action="store_true", help="put the table into docs/figures.md")
    arguments = parser.parse_args()
    small = max(1, arguments.frames // STACK) * STACK
    large, calibration = 10 * small, Calibration.from_dict(CALIBRATION)
    simulator, detector = Simulator(calibration), Detector(calibration)
    stack = np.array([simulator.frame().pixels for _ in range(STACK)]).round().astype(np.uint16)
    start = time.perf_counter()
    for _ in range(5):
        for frame in stack:
            detector.detect(frame)
    bare = (time.perf_counter() - start) / (5 * STACK)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        calibration.save(folder / "cal.npz")
        np.save(folder / "stack.npy", stack)
        _, small_mb = measure(folder, small, "--workers", "1")
        alone, large_mb = measure(folder, large, "--workers", "1")
        together, _ = measure(folder, large)
    rows = [
        (f"Peak memory, {large:,} frames over {small:,}", f"{large_mb / small_mb:.2f}", f"{large_mb:.0f} MB"),
        (
            "Time in one process, over a bare loop of `detect`",
            f"{alone / (large * bare):.2f}",
            f"{alone:.0f} s",
        ),
        (f"Speed-up on {os.cpu_count()} cores", f"{alone / together:.2f}", f"{together:.0f} s"),
    ]
    page = FIGURES if arguments.write else None
    publish(page, "archive", table(["", "Ratio", f"With {large:,} frames"], rows))


if __name__ == "__main__":
    main()
