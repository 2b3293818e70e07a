"""Small calibrations, and their simulated frames, for the detector's tests."""

import numpy as np

from mikado import Calibration, Simulator
from mikado.fitting.trial import try_out


def lattice(side=24, spacing=2.5, hwhm=2.0, brightness=500, degrees=0.0, between=90.0, margin=10, **camera):
    angles = np.radians([degrees + between, degrees])
    vectors = spacing * np.column_stack([np.sin(angles), np.cos(angles)])
    corners = (side - 1) * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) @ vectors
    shape = np.ceil(np.ptp(corners, axis=0)).astype(int) + 2 * margin + [1, 4]
    return Calibration.from_dict(
        {
            "camera": {"shape": shape.tolist(), "offset": 100, "gain": 2, "read_noise": 1} | camera,
            "lattice": {
                "origin": (margin - corners.min(0)).tolist(),
                "vectors": vectors.tolist(),
                "shape": [side] * 2,
            },
            "psf": {"kind": "gaussian", "hwhm": hwhm},
            "signal": {"brightness": brightness},
        }
    )


def tweezers(**changes):
    return lattice(**{"side": 8, "spacing": 8.3, "hwhm": 1.5, "brightness": 200} | changes)


def listed(calibration, positions=None):
    positions = calibration.sites if positions is None else positions
    return calibration.replace(lattice=None, site_list={"positions": positions})


def shots(calibration, count, seed=0, **options):
    simulator = Simulator(calibration, seed, **options)
    return [simulator.frame() for _ in range(count)]


def error_rate(detector, frames):
    return np.mean([detector.detect(frame.pixels).occupied != frame.occupied for frame in frames])


class Stack:
    """Frames as the trial of a calibration takes them."""

    def __init__(self, frames):
        self.times, self.whole_frame = np.arange(len(frames)), frames.__getitem__


def tried(model, frames, filling=0.6, **known):
    """The trial of a fit that has found just this model."""
    fit = {"frames": len(frames), "drift": 0.01, "misfit_limit": 9, "error_rate": 0}
    draft = model.replace(fit=fit | {"filling": np.full(len(model.sites), filling)})
    return try_out(draft, Stack(frames), **known)


def fitted(model, count):
    return tried(model, [frame.pixels for frame in shots(model, count)]).calibration


def as_fitted(calibration, uneven=0.0, pattern=0.0, limit=1.25):
    """With what a fit would add: its record, each site's brightness, and the camera's fixed pattern."""
    rng, count, shape = np.random.default_rng(3), len(calibration.sites), calibration.camera.shape
    brightness = calibration.signal.brightness * rng.normal(1, uneven, count)
    return calibration.replace(
        fit={
            "frames": 200,
            "drift": 0.02,
            "filling": np.full(count, 0.6),
            "misfit_limit": limit,
            "error_rate": 0,
        },
        signal=calibration.signal.replace(site_brightness=brightness, background=0.1),
        pixels={"origin": (0, 0), "shape": shape, "offset": rng.normal(100, pattern, shape)},
    )
