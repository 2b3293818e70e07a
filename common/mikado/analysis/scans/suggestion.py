"""Which of the built-in curves describes a scan."""

from collections.abc import Collection

import numpy as np

from mikado.analysis.scans.curves import CURVES
from mikado.analysis.scans.fits import Fits, Fitter
from mikado.analysis.scans.points import Points
from mikado.analysis.scans.scan import Scan
from mikado.analysis.scans.verdict import ABOUT_AS_WELL


def suggested_fit(scan: Scan, curves: Collection[str] = CURVES) -> Fits | None:
    """For a single curve against one number: the best of the good fits, or else the closest bad one.

    None if a level line does as well. A further parameter has to gain more than chance would give it.
    """
    (along,) = scan.data.attrs["by"]
    axes, shape = {along: scan.data[along].values}, list(scan.data["shots"].shape)
    points = scan.counts.at((np.isfinite(scan.counts.values),))

    def cost(fit: Fits) -> float:
        parameters = len(CURVES[fit.data.attrs["model"]].names)
        chi_square = float(fit.data["reduced_chi_square"]) * (len(points.values) - parameters)
        return chi_square + ABOUT_AS_WELL * parameters

    fits = [Fitter(name, None, None, axes, shape).fit(scan.data, scan.counts) for name in curves]
    fits = sorted((fit for fit in fits if np.isfinite(cost(fit))), key=cost)
    if good := [fit for fit in fits if not fit.warnings]:
        return good[0]
    return fits[0] if fits and cost(fits[0]) < _chi_square_of_a_level(points) + ABOUT_AS_WELL else None


def _chi_square_of_a_level(points: Points) -> float:
    values = points.values
    errors = points.errors(np.full(len(values), values.mean()))
    return float(np.sum(((values - np.average(values, weights=errors**-2.0)) / errors) ** 2))
