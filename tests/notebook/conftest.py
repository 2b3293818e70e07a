from types import SimpleNamespace

import numpy as np
import pytest

from detection_scenes import lattice
from mikado import Calibration, Simulator, detect_frames


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A typed calibration of 16 tweezers, 40 shots of three images with their truth, and both as files."""
    calibration = lattice(side=4, spacing=8.0, hwhm=1.2, brightness=400)
    simulator = Simulator(calibration, 1, loss=0.1)
    shots = [simulator.shot(3) for _ in range(40)]
    stack = np.array([[frame.pixels for frame in shot] for shot in shots])
    folder = tmp_path_factory.mktemp("lab")
    np.save(folder / "frames.npy", stack.reshape(-1, *stack.shape[2:]))
    calibration.save(folder / "cal.npz")
    return SimpleNamespace(
        calibration=calibration,
        shots=stack,
        truth=np.array([[frame.occupied for frame in shot] for shot in shots]),
        frames_file=folder / "frames.npy",
        calibration_file=folder / "cal.npz",
        data=detect_frames(stack, calibration, {"detuning": np.arange(40) % 8}),
    )


@pytest.fixture(scope="session")
def whole_shot(request):
    """A calibration whose images differ."""
    return Calibration.load(request.config.rootpath / "tests/fixtures/calibration-v3-shot.npz")
