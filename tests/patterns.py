"""Small frames whose atoms spell a number, so that a result proves which frame it belongs to."""

import numpy as np

from atom_light import atom_light
from mikado import Calibration

TOML = """\
[camera]
shape = [36, 40]
offset = 100.0
gain = 2.0
read_noise = 1.0
binning = [1, 1]
region = [8, 16]

[lattice]
origin = [4.0, 5.7]
vectors = [[5.0, 0.0], [0.0, 5.0]]
shape = [6, 6]

[psf]
kind = "gaussian"
hwhm = 1.0

[signal]
brightness = 400.0
"""
CALIBRATION = Calibration.from_bytes(TOML.encode())
REVERSED = CALIBRATION.replace(lattice=None, site_list={"positions": CALIBRATION.sites[::-1]})
SITES = len(CALIBRATION.sites)

_PLACES = np.arange(SITES)
_ATOMS = np.array([atom_light(CALIBRATION, 800 * one, np.zeros(2)).ravel() for one in np.eye(SITES)], "f4")


def pattern(number):
    """(n,) bool, different for each number below 2 ** n, and about half filled."""
    return ((number + 1) * 0x9E3779B97 % 2**SITES >> _PLACES & 1).astype(bool)


def picture(number):
    return (pattern(number).astype("f4") @ _ATOMS + 100.5).astype(np.uint16).reshape(CALIBRATION.camera.shape)


def shows(result, number):
    """Whether a result is that picture's, in the site order of the calibration that it names."""
    order = {CALIBRATION.identity: 1, REVERSED.identity: -1}[result.calibration]
    return np.array_equal(result.occupied[::order], pattern(number))


def write_calibrations(folder):
    """The paths of CALIBRATION and REVERSED."""
    (folder / "cal.toml").write_text(TOML, "utf-8")
    REVERSED.save(folder / "reversed.npz")
    return folder / "cal.toml", folder / "reversed.npz"
