"""Writes each run of lab.py as a file of frames, and each scan's settings as a table."""

from pathlib import Path

import numpy as np
from lab import RUNS, Lab

lab = Lab(seed=1)
for run, (sequence, parameter, settings) in RUNS.items():
    shots = np.array([lab.take_shot(sequence, setting) for setting in settings])
    np.save(f"{run}.npy", shots)  # over shot, image, row and column
    print(f"{run}.npy: {len(shots)} shots of {shots.shape[1]} images")
    if np.ptp(settings):
        rows = "".join(f"{shot},{setting:g}\n" for shot, setting in enumerate(settings))
        Path(f"{run}.csv").write_text(f"shot,{parameter}\n{rows}", "utf-8")
