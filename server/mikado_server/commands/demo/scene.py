"""The demo's simulated experiment. Camera and consumer each run it from one seed, so both know the truth."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from mikado import Calibration, Simulator
from mikado.analysis.scans.curves import lorentzian
from mikado.arrays import Array
from mikado.simulation import SimulatedFrame
from mikado_client import FramePublisher

FRAMES_PER_SECOND, IMAGES_PER_SHOT = 20, 2
DESCRIPTION = (
    "A simulated 30 x 30 lattice, 60 % filled, with 500 photoelectrons per atom.\n"
    "Sites are 2.5 pixels apart and each atom's spot is 4 wide, so the spots overlap.\n"
    "Between the two images of a shot, a pulse removes atoms near a resonance."
)
RESONANCE = {"centre": 0.35, "fwhm": 1.2, "amplitude": -0.8, "offset": 0.97}  # of the survival, in MHz

_FILLING, _CALIBRATION_FRAMES = 0.6, 60
_DETUNINGS = np.linspace(-3, 3, 25)[np.arange(25) * 7 % 25]  # in an order that soon covers the range


def calibration() -> Calibration:
    """The truth, which the service is never told: the crowding and the light of the paper's Fig. 1."""
    return Calibration.from_dict(
        {
            "camera": {"shape": [91, 96], "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
            "lattice": {"origin": [9.0, 11.0], "vectors": [[2.5, 0.0], [0.0, 2.5]], "shape": [30, 30]},
            "psf": {"kind": "gaussian", "hwhm": 2.0},
            "signal": {"brightness": 500.0, "spread": 0.1},
        }
    )


def loadings() -> Array:
    """Frames to calibrate on, with no word of what they show."""
    simulator = Simulator(calibration(), seed=1, filling=_FILLING)
    return np.array([simulator.frame().pixels for _ in range(_CALIBRATION_FRAMES)])


def frames() -> Iterator[SimulatedFrame]:
    simulator, rng = Simulator(calibration(), filling=_FILLING), np.random.default_rng(2)
    for shot in itertools.count():
        yield (first := simulator.frame())
        survival = lorentzian(np.array(_detuning(shot)), **RESONANCE)
        yield simulator.frame(first.occupied & (rng.random(len(first.occupied)) < survival))


def _detuning(shot: int) -> float:
    return float(_DETUNINGS[shot % len(_DETUNINGS)])


def run_camera(endpoint: str) -> None:
    """Publish until this process is ended."""
    with FramePublisher(endpoint) as publisher:
        publisher.wait_for_service()
        due = time.monotonic()
        for number, frame in enumerate(frames()):
            shot, image = divmod(number, IMAGES_PER_SHOT)
            publisher.send(frame.pixels, shot, image, parameters={"detuning": _detuning(shot)})
            due = max(due + 1 / FRAMES_PER_SECOND, time.monotonic())
            time.sleep(max(0.0, due - time.monotonic()))
