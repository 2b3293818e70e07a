"""Calibrations of imaging systems that may not exist yet."""

import math
from typing import Any, Literal

import numpy as np

from mikado.calibration import Calibration
from mikado.model.geometry import SiteList
from mikado.model.psf import AIRY_HALF_MAXIMUM, Psf
from mikado.model.window import Window

MOST_SITES = 2500


def airy_hwhm(wavelength: float, numerical_aperture: float) -> float:
    """Half width at half maximum of a diffraction-limited spot, in the wavelength's unit: 0.257 λ / NA."""
    return AIRY_HALF_MAXIMUM * wavelength / (2 * math.pi * numerical_aperture)


def square_array(
    side: int,
    spacing: float,
    photons: float,
    psf: Psf | None = None,
    *,
    spread: float = 0.1,
    background: float = 0.0,
    read_noise: float = 1.0,
    excess_noise: float = 1.0,
) -> Calibration:
    """`side` x `side` sites, `spacing` pixels apart. The defaults are those of the paper's Sec. IV."""
    psf = psf or spot("gaussian", 2.0)
    # Empty pixels between sites that do not overlap change nothing but the time to simulate them.
    spacing -= max(0, math.floor(spacing) - (2 * psf.reach + 2))
    size = math.ceil((side - 1) * spacing) + 2 * psf.reach + 3
    camera = {"offset": 0, "gain": 1, "read_noise": read_noise, "excess_noise": excess_noise}
    # A quarter pixel is neither the best place for a site, a pixel's centre, nor the worst.
    origin = psf.reach + 1.25
    sections = {
        "camera": {"shape": [size, size], **camera},
        "lattice": {"origin": [origin] * 2, "vectors": [[spacing, 0], [0, spacing]], "shape": [side, side]},
        "psf": psf,
        "signal": {"brightness": photons, "spread": spread, "background": background},
    }
    return Calibration.from_dict(sections, "the planned system")


def spot(kind: Literal["gaussian", "airy"], hwhm: float) -> Psf:
    return Psf.model_validate({"kind": kind, "hwhm": hwhm})


def respaced(calibration: Calibration, side: int, spacing: float) -> Calibration:
    """A square array with this calibration's optics and light, and its camera's typical noise."""
    window, camera, signal = Window.around(calibration), calibration.camera, calibration.signal
    return square_array(
        side,
        spacing,
        signal.brightness,
        calibration.psf.replace(variants=None, site_variant=None),
        spread=signal.spread,
        background=float(np.median(window.background.clip(0))),
        read_noise=float(np.median(window.read_noise)),
        excess_noise=camera.excess_noise,
    ).replace(charge=calibration.charge, occupation=calibration.occupation)


def with_photons(calibration: Calibration, photons: float) -> Calibration:
    """The same system with brighter or dimmer atoms. The background stays as it is."""
    signal, each = calibration.signal, calibration.signal.site_brightness
    each = calibration.site_brightness if calibration.kinds else each
    scaled = None if each is None else each * photons / signal.brightness
    return calibration.replace(signal=signal.replace(brightness=photons, site_brightness=scaled))


def for_planning(calibration: Calibration) -> Calibration:
    """The central sites and the pixels around them, on a camera that cannot saturate.

    What a fit learnt about real frames at one brightness does not hold for simulated ones, and is left out.
    """
    sites, psf, signal, cells = calibration.sites, calibration.psf, calibration.signal, calibration.cells
    chosen = np.sort(np.argsort(np.abs(sites - np.median(sites, 0)).max(1), kind="stable")[:MOST_SITES])
    if signal.site_brightness is not None:
        signal = signal.replace(site_brightness=signal.site_brightness[chosen])
    if psf.site_variant is not None:
        psf = psf.replace(site_variant=psf.site_variant[chosen])
    kinds = calibration.kinds and calibration.kinds.replace(site_kind=calibration.site_kinds[chosen])
    listed = SiteList(
        positions=sites[chosen], cells=None if cells is None else cells[chosen] - cells[chosen].min(0)
    )
    camera, pixels = calibration.camera, calibration.pixels
    sections: dict[str, Any] = {
        "camera": camera,
        "sites": listed,
        "psf": psf,
        "signal": signal,
        "pixels": pixels,
        "kinds": kinds,
        "charge": calibration.charge,
        "occupation": calibration.occupation,
    }
    window = Window.around(Calibration.from_dict(sections))
    sections["camera"] = camera.replace(
        shape=window.shape, saturation=None, minimum=None, column_read_noise=None
    )
    sections["sites"] = listed.replace(positions=listed.positions - window.origin)
    if pixels or camera.column_read_noise is not None:
        sections["pixels"] = {
            "origin": (0, 0),
            "shape": window.shape,
            "read_noise": window.read_noise,
            "background": window.background - window.scatter,
            "scatter": window.scatter,
            "masked": np.argwhere(~window.usable),
        }
    return Calibration.from_dict(sections)
