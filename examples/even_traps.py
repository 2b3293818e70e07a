"""Even out an array of tweezers by the atoms' own light, with slmsuite and simulated hardware.

    pip install slmsuite
    python examples/even_traps.py

slmsuite computes a hologram whose traps would be even if the optics were perfect. They are not, and no camera
stands where the atoms are. So each round takes some shots, gets each site's brightness from
`site_statistics`, which is `mikado sites` in Python, and asks slmsuite for more light in the dim traps.

For a real experiment, replace `Experiment`. Here an atom's light is in proportion to its trap's power. Yours
may well fall as the trap gets deeper, through the light shift: measure that once, and change `trap_power`.
"""

import argparse
import logging
import warnings

import numpy as np
from slmsuite.hardware.cameras.simulated import SimulatedCamera
from slmsuite.hardware.slms.simulated import SimulatedSLM
from slmsuite.holography.algorithms import SpotHologram

from mikado import Calibration, Layout, Simulator, calibrate, detect_frames
from mikado.analysis import site_statistics

SLM_PIXELS = 256  # along each side. The far field has as many cells.
GOAL = 0.02  # rms spread of the measured brightness, at which the loop stops


def square_array(side: int = 7, pitch: int = 8) -> Layout:
    """The traps in cells of the far field, which slmsuite calls "knm", clear of the zeroth order."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    names = [f"{'ABCDEFGHIJ'[row]}{column + 1}" for row, column in zip(rows, columns, strict=True)]
    return Layout(SLM_PIXELS // 2 + 12 + pitch * np.column_stack([columns, rows]), names, unit="knm")


class Experiment:
    """An SLM, imperfect optics, and a camera that sees the atoms. Only `slm` and `shots` serve the loop."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self._cells, self._seeds = layout.points.astype(int), np.random.default_rng(seed)
        self.slm = SimulatedSLM((SLM_PIXELS, SLM_PIXELS))
        self._atom_plane = SimulatedCamera(self.slm)
        # The objective passes less light far from its axis.
        from_axis = np.hypot(*(layout.points - SLM_PIXELS / 2).T)
        self._transmission = np.exp(-((from_axis / 103) ** 2))
        # The camera is turned by 4 degrees, and has 0.9 pixels to a cell. +x is right, and +y down.
        cos, sin = 0.9 * np.cos(np.radians(4)), 0.9 * np.sin(np.radians(4))
        pixels = (layout.points - layout.points.mean(0)) @ [[sin, cos], [cos, -sin]] + 32
        self._imaging = Calibration.from_dict(
            {
                "camera": {"shape": [64, 64], "offset": 200.0, "gain": 4.0, "read_noise": 0.8},
                "sites": {"positions": pixels.tolist()},
                "psf": {"kind": "gaussian", "hwhm": 1.2},
                "signal": {"brightness": 80.0, "spread": 0.05, "background": 0.3},
            }
        )

    def true_power(self) -> np.ndarray:
        """Of each trap, over the mean. A lab cannot know it, and the loop does not use it."""
        x, y = self._cells.T
        power = self._atom_plane.render()[y, x] * self._transmission
        return np.asarray(power / power.mean())

    def shots(self, count: int) -> np.ndarray:
        """(count, rows, columns) images of randomly loaded traps."""
        signal = self._imaging.signal
        lit = self._imaging.replace(
            signal=signal.replace(site_brightness=signal.brightness * self.true_power())
        )
        camera = Simulator(lit, seed=int(self._seeds.integers(2**32)), filling=0.55)
        return np.array([camera.frame().pixels for _ in range(count)])


def first_hologram(layout: Layout, seed: int) -> SpotHologram:
    """Even by computation. Its spots' phases end up fixed, so that a correction changes little else."""
    shape = SLM_PIXELS, SLM_PIXELS
    random_phase = np.random.default_rng(seed).uniform(-np.pi, np.pi, shape)
    hologram = SpotHologram(shape, layout.points.T, basis="knm", phase=random_phase)
    hologram.optimize("WGS-Kim", maxiter=60, fix_phase_iteration=40, verbose=False)
    return hologram


def correct(hologram: SpotHologram, power: np.ndarray) -> None:
    """Ask for less light where there was too much, and compute the hologram again.

    slmsuite could also take the amplitudes as `external_spot_amp`. But then each of its iterations costs a
    round of shots, and a regular array needs many, since its ghost orders fall on its own traps.
    """
    hologram.spot_amp = hologram.spot_amp / np.sqrt(power)
    hologram.set_target(reset_weights=False)
    hologram.optimize("WGS-Kim", maxiter=20, verbose=False)


def trap_power(brightness: np.ndarray) -> np.ndarray:
    """Over the mean. A trap that shows no atoms has no brightness, and is taken for the weakest."""
    known = np.nan_to_num(brightness, nan=np.nanmin(brightness))
    return np.asarray(known / known.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=400, help="in each round")
    parser.add_argument("--rounds", type=int, default=5, help="at most")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # slmsuite announces each object, and warns as it divides by the dark between the spots.
    logging.getLogger("slmsuite").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="slmsuite")

    layout = square_array()
    experiment, hologram = Experiment(layout, options.seed), first_hologram(layout, options.seed)
    experiment.slm.set_phase(hologram.get_phase())
    # The sites now have the order of the hologram's spots. A square cannot tell which way up it is.
    calibration = calibrate(experiment.shots(200), layout=layout, orientation="right,down")

    print("round  measured spread  true spread  dimmest")
    for number in range(options.rounds):
        sites = site_statistics(detect_frames(experiment.shots(options.shots), calibration)).data
        power, spread = trap_power(sites["brightness"].values), sites.attrs["brightness_spread"]
        true_spread, dimmest = experiment.true_power().std(), layout.names[power.argmin()]
        print(f"{number:5}  {100 * spread:13.1f} %  {100 * true_spread:9.1f} %  {dimmest:>7}")
        if spread < GOAL:
            break
        correct(hologram, power)
        experiment.slm.set_phase(hologram.get_phase())


if __name__ == "__main__":
    main()
