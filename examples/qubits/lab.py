"""The simulated experiment of docs/qubits.md: load, sort, drive the qubits, and read them out."""

from pathlib import Path

import numpy as np

from mikado import Calibration, Simulator

LOADING = 0.55
SORTING = 0.98  # the chance that a site of the target ends up filled
LOSS = 0.03  # between the sorted image and the readout
RABI_FREQUENCY = 1.25  # MHz
PARITY_CONTRAST = 0.9

FOLDER = Path(__file__).parent
PAIRS = np.loadtxt(FOLDER / "pairs.csv", int, delimiter=",", skiprows=1)  # together they are the target


def rabi_pulse(time, rng):
    """Which atoms of each pair are found in the state 1, after a pulse of `time` microseconds."""
    return rng.random(PAIRS.shape) < np.sin(np.pi * RABI_FREQUENCY * time) ** 2


def bell_state(angle, rng):
    """The same for a Bell state, after a half pulse whose phase is `angle` times pi."""
    is_even = rng.random(len(PAIRS)) < (1 + PARITY_CONTRAST * np.cos(2 * np.pi * angle)) / 2
    first = rng.random(len(PAIRS)) < 0.5
    return np.column_stack([first, np.where(is_even, first, ~first)])


PI_PULSE = 0.5 / RABI_FREQUENCY
# Each run's sequence, its parameter, and that parameter's value in each shot.
RUNS = {
    "mixed": (rabi_pulse, "time", np.full(100, PI_PULSE / 2)),
    "bright": (rabi_pulse, "time", np.full(300, PI_PULSE)),
    "rabi": (rabi_pulse, "time", np.tile(np.linspace(0, 2, 26), 10)),
    "parity": (bell_state, "angle", np.tile(np.linspace(0, 2, 21), 15)),
}


class Lab:
    def __init__(self, seed):
        apparatus = Calibration.load(FOLDER / "lab.toml")
        self.site_count = len(apparatus.sites)
        self.rng = np.random.default_rng(seed)
        self.exposures = [
            Simulator(apparatus.for_image(name), seed=int(self.rng.integers(2**31)))
            for name in apparatus.image_names
        ]

    def take_shot(self, sequence, setting):
        """The four images, in camera counts."""
        loaded = self.rng.random(self.site_count) < LOADING
        placed, in_state_1 = np.zeros((2, self.site_count), bool)
        placed[PAIRS] = self.rng.random(PAIRS.shape) < SORTING
        in_state_1[PAIRS] = sequence(setting, self.rng)
        left = placed & (self.rng.random(self.site_count) >= LOSS)
        bright = loaded, placed, left & in_state_1, left
        frames = [exposure.frame(atoms) for exposure, atoms in zip(self.exposures, bright, strict=True)]
        return [np.rint(frame.pixels).astype(np.uint16) for frame in frames]
