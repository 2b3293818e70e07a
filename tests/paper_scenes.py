"""Small calibrations for the tests of the simulator, the paper's estimators and the planner."""

import numpy as np

from mikado import Calibration
from mikado.model.psf import stamps


def typed(side=8, spacing=2.6, brightness=500.0, kind="gaussian", hwhm=2.0, signal=None, **camera):
    size = int((side - 1) * spacing) + 18
    return Calibration.from_dict(
        {
            "camera": {"shape": [size, size + 3], "offset": 0, "gain": 1, "read_noise": 1} | camera,
            "lattice": {"origin": [8.03, 9.04], "vectors": [[spacing, 0], [0, spacing]], "shape": [side] * 2},
            "psf": {"kind": kind, "hwhm": hwhm},
            "signal": {"brightness": brightness} | (signal or {}),
        }
    )


def fitted(brightness=400.0):
    """Uneven sites in no order, a lopsided measured PSF, a part of the frame with maps, and masked pixels."""
    rng = np.random.default_rng(1)
    cells = rng.permutation(np.indices((6, 7)).reshape(2, -1).T)
    sites = cells * 5.0 + (11, 14) + rng.uniform(-0.4, 0.4, cells.shape)
    rows, columns = np.mgrid[-12:13, -12:13] / 2
    samples = np.exp(-(rows**2) / 3 - columns**2 / 5 - rows * columns / 6)
    shape = (36, 44)
    return Calibration.from_dict(
        {
            "camera": {"shape": [50, 60], "offset": 100, "gain": 4, "read_noise": 1},
            "sites": {"positions": sites, "cells": cells},
            "psf": {"kind": "measured", "hwhm": 1.6, "samples": samples, "oversampling": 2},
            "signal": {
                "brightness": brightness,
                "site_brightness": brightness * np.interp(sites[:, 1], [14, 44], [0.5, 1.5]),
            },
            "pixels": {
                "origin": [7, 6],
                "shape": shape,
                "offset": rng.uniform(80, 120, shape),
                "read_noise": rng.uniform(0.5, 2, shape),
                "background": rng.uniform(0, 3, shape),
                "masked": np.rint(sites[:3]).astype(int),
            },
        }
    )


def dense_matrix(calibration, window):
    """M as a dense (pixels, sites) array, one column at a time."""
    reach, columns = calibration.psf.reach, []
    for site in calibration.sites:
        image = np.zeros(np.add(calibration.camera.shape, 2 * reach + 2))
        row, column = np.rint(site).astype(int) + 1
        stamp = stamps(calibration.psf, (site - np.rint(site))[None])[0]
        image[row : row + 2 * reach + 1, column : column + 2 * reach + 1] = stamp
        columns.append(image[reach + 1 :, reach + 1 :][window.slices].ravel())
    return np.transpose(columns)
