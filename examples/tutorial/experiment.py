"""The camera and the sequencer of docs/tutorial.md: a simulated scan across a resonance.

Each shot has two images. Between them a pulse removes atoms, most of them on resonance.
"""

import time

import numpy as np

from mikado import Calibration, Simulator
from mikado_client import FramePublisher, ResultSubscriber

CENTRE, FWHM, DEPTH = 0.35, 1.2, 0.8  # of the resonance; the first two in MHz
IMAGING_LOSS = 0.02
DETUNINGS = np.tile(np.linspace(-3, 3, 25), 8)

lab, rng = Simulator(Calibration.load("lab.toml"), seed=2), np.random.default_rng(3)


def take_images(detuning):
    survival = (1 - IMAGING_LOSS) * (1 - DEPTH / (1 + (2 * (detuning - CENTRE) / FWHM) ** 2))
    first = lab.frame()
    second = lab.frame(first.occupied & (rng.random(first.occupied.size) < survival))
    time.sleep(0.05)  # the cycle time
    return first.pixels, second.pixels


with FramePublisher("tcp://127.0.0.1:5555") as camera, ResultSubscriber("tcp://127.0.0.1:5556") as results:
    camera.wait_for_service(timeout=120)
    for shot, detuning in enumerate(DETUNINGS):
        for image, pixels in enumerate(take_images(detuning)):
            camera.send(pixels, shot=shot, image=image, parameters={"detuning": detuning})
        before, after = results.wait_for(shot, image=0), results.wait_for(shot, image=1)
        print(f"shot {shot}, {detuning:+.2f} MHz: {before.atoms} atoms, then {after.atoms}")
