"""Calibrate on other labs' tweezer frames with no labels and no hints, and compare with the labs' labels.

    python benchmarks/real_frames.py FOLDER [--write]

The folder holds the .npz files that docs/figures.md names, each with `frames`, `labels` and `sites`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from doc_tables import FIGURES, publish, table
from scipy.spatial import cKDTree

from mikado import Detector, calibrate
from mikado.cache import scratch

# Each set with the number of first frames that calibrate it. The rest are scored, or all if none are left.
SETS = {
    "tweezers-emccd": 500,
    "tweezers-scmos": 300,
    "simulated-emccd-resolved": 120,
    "simulated-cmos-resolved": 120,
    "simulated-emccd-overlap": 120,
    "simulated-cmos-overlap": 120,
}
METHODS = "binning", "mikado", "refined"


def row(path, split):
    with np.load(path) as data:
        frames, labels, sites = data["frames"], data["labels"], data["sites"]
    start = time.perf_counter()
    calibration = calibrate(frames[:split])
    seconds = time.perf_counter() - start
    scored, nearest = slice(split % len(frames), None), cKDTree(calibration.sites).query(sites)[1]
    rates = [calibration.fit.error_rate]
    for method in METHODS:
        detector = Detector(calibration, method)
        rates.append(
            np.mean([detector.detect(f).occupied[nearest] for f in frames[scored]] != labels[scored])
        )
    found = f"{len(calibration.sites):,} of {len(sites):,}"
    return path.stem, f"{split}, {seconds:.0f} s", found, *(f"{100 * rate:.2f}" for rate in rates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    options = parser.parse_args()
    with scratch():
        rows = [row(options.folder / f"{name}.npz", split) for name, split in SETS.items()]
    header = "Set", "Frames fitted", "Sites", "% predicted", *(f"% wrong: {method}" for method in METHODS)
    publish(FIGURES if options.write else None, "real", table(header, rows))
