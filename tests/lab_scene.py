"""A small, well resolved array, on which every method finds the truth."""

import numpy as np

from mikado import Calibration, Simulator
from mikado.contract.wire import pack


def small_array(rows=4, columns=5, **camera):
    return Calibration.from_dict(
        {
            "camera": {"shape": [40, 48], "offset": 100.0, "gain": 2.0, "read_noise": 1.0, **camera},
            "lattice": {"origin": [8.0, 8.0], "vectors": [[8.0, 0.0], [0.0, 8.0]], "shape": [rows, columns]},
            "psf": {"kind": "gaussian", "hwhm": 1.3},
            "signal": {"brightness": 600.0, "spread": 0.05},
        }
    )


def deep_traps(rows=4, columns=5):
    """The same array, with up to three atoms in a trap."""
    return small_array(rows, columns).replace(occupation={"chances": [0.6, 0.3, 0.1]})


def shots(count, seed=0, calibration=None):
    """Frames in 16-bit counts, and their true occupancies."""
    simulator = Simulator(calibration or small_array(), seed)
    frames = [simulator.frame() for _ in range(count)]
    return np.rint([f.pixels for f in frames]).astype(np.uint16), np.array([f.occupied for f in frames])


def header(sequence, calibration=None, occupied=None, **fields):
    """A packed result, as the service publishes it: ok if `occupied` is given, else refused.

    That may hold numbers of atoms.
    """
    keys = {
        "run": "r1",
        "sequence": sequence,
        "camera": "",
        "frame": sequence - 1,
        "shot": sequence,
        "image": 0,
        "flags": [],
    }
    keys |= {
        "status": "refused",
        "reason": "wrong shape",
        "calibration": None,
        "late": False,
        "total_ms": 1.0,
    }
    if occupied is not None:
        occupation = np.asarray(occupied, "u1")
        filled = occupation.clip(0, 1)
        if (occupation > 1).any():
            keys["occupation"] = occupation.tobytes()
        del keys["reason"]
        keys |= {
            "status": "ok",
            "calibration": calibration.identity,
            "method": "mikado",
            "atoms": int(filled.sum()),
        }
        keys |= {
            "occupied": filled.tobytes(),
            "shift": [0.25, -0.5],
            "threshold": 300.0,
            "misfit": 1.0,
            "detect_ms": 0.5,
        }
        keys |= {"brightness": (600.5 * occupation).astype("<f4").tobytes()}
        keys |= {"probability": (0.25 + 0.5 * filled).astype("<f4").tobytes()}
    return pack(keys | fields)
