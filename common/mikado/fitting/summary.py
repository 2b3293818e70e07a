"""A calibration in a few lines of text, for `mikado show` and the report."""

import numpy as np

from mikado.calibration import Calibration
from mikado.model.lattice import affine_fit, site_spacing


def _pattern(calibration: Calibration) -> str:
    sites, cells, size = calibration.sites, calibration.cells, calibration.lattice_shape
    if len(sites) == 1:
        return f"1, at row {sites[0, 0]:.2f}, column {sites[0, 1]:.2f}"
    if cells is None or size is None or min(size) == 1:
        spacing = site_spacing(sites)
        return f"{len(sites):,}{' in a line' if size else ''}, {spacing:.2f} px apart"
    down, right = affine_fit(cells, sites)[:2]
    lengths = np.hypot(*down), np.hypot(*right)
    return (
        f"{len(sites):,} on a {size[0]} x {size[1]} grid, {lengths[0]:.3f} and {lengths[1]:.3f} px apart at "
        f"{np.degrees(np.arccos(down @ right / np.prod(lengths))):.1f} deg, "
        f"turned by {np.degrees(np.arctan2(*right)):z.1f} deg"
    )


def summary(calibration: Calibration) -> dict[str, str]:
    """Titles and their lines, without the doubts and the notes."""
    camera, psf, signal, pixels, fit = (
        getattr(calibration, name) for name in ("camera", "psf", "signal", "pixels", "fit")
    )
    masked = 0 if pixels is None or pixels.masked is None else len(pixels.masked)
    brightness = calibration.site_brightness
    lines = {
        "Identity": calibration.identity,
        "Frames": f"{camera.shape[0]} x {camera.shape[1]} pixels, {masked} masked",
        "Sites": _pattern(calibration),
        "PSF": f"{psf.kind}, half width {psf.hwhm:.2f} px, stamp of {2 * psf.reach + 1} px",
        "Atom": f"{signal.brightness:.4g} photoelectrons "
        f"({brightness.min():.4g} to {brightness.max():.4g} by site), "
        f"spread {signal.spread:.0%}, background {signal.background:.2g} per pixel",
        "Camera": f"offset {camera.offset:.5g}, gain {camera.gain:.4g}, read noise {camera.read_noise:.3g}, "
        f"excess noise {camera.excess_noise:.3g}",
    }
    if calibration.decision:
        lines["Threshold"] = f"{calibration.decision.threshold:.2f} of an atom's brightness"
    if fit:
        errors = f"{100 * fit.error_rate:.2g} %" if fit.error_rate >= 1e-4 else "under 0.01 %"
        lines["Fit"] = (
            f"{fit.frames} frames, filling {fit.filling.mean():.0%}, drift {fit.drift:.2g} px per frame"
        )
        lines["Errors"] = f"{errors} of the sites, foreseen"
    return lines
