"""Which of a calibration's sites have held atoms. Of the others, no brightness has been measured."""

import numpy as np

from mikado.arrays import Array
from mikado.calibration.model import Calibration

_LIT = 0.1  # of a well-filled site's filling: what a site shows below this may be false positives


def is_lit(calibration: Calibration) -> Array:
    """(n,) whether each site has held atoms, in any image. Of a typed calibration, all are taken to."""
    lit = np.zeros(len(calibration.sites), bool)
    for plain in calibration.kinds_of_image:
        if plain.fit is None:
            return ~np.zeros_like(lit)
        if not plain.is_background:
            shown, filling = plain.shown_sites, plain.fit.filling[plain.shown_sites]
            lit[shown] |= filling > max(_LIT * np.quantile(filling, 0.9), 2 * plain.fit.error_rate)
    return lit if lit.any() else ~lit


def measured_brightness(calibration: Calibration) -> Array:
    """(n,) each site's photoelectrons, to be shown to the user. A dead trap has NaN."""
    return np.where(is_lit(calibration), calibration.site_brightness, np.nan)
