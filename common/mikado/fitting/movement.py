"""How the array moves from frame to frame, as the detector is to expect it."""

import numpy as np

from mikado.calibration.sections import Fit
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.outcome import Outcome
from mikado.fitting.smoothing import robust_deviation
from mikado.fitting.updates.geometry import drift_of
from mikado.model.motion import JUMPING


def first_fit(outcome: Outcome, pilot: Hypothesis) -> Fit:
    """The calibration's section `fit`, with the filling and the movement. `trial` fills in the rest."""
    drift, filled = drift_of(pilot), outcome.filled
    # A few frames cannot show that a lattice's phase is steady.
    jumps = outcome.on_lattice and (drift > JUMPING / 2 or not outcome.many)
    # A few atoms measure each frame's shift poorly, and following that noise would cause errors.
    atoms = filled.sum(1).mean()
    least = settings.LEAST_DRIFT * np.clip(atoms / settings.ATOMS[0], settings.LEAST_DRIFT_SHARE, 1)
    fit = Fit(
        frames=len(filled),
        drift=max(drift, JUMPING) if jumps else np.clip(drift, least, settings.NEARLY_JUMPING * JUMPING),
        filling=filled.mean(0),
        misfit_limit=1e9,
        error_rate=0,
    )
    if jumps and outcome.many:
        reach = np.quantile(np.abs(pilot.hidden.shifts), settings.TRUSTED_SHIFTS, 0) / settings.TRUSTED_SHIFTS
        fit = fit.replace(shift_range=reach.tolist(), centre_scatter=_centre_scatter(outcome, pilot.spacing))
    return fit


def _centre_scatter(outcome: Outcome, spacing: float) -> float:
    """Pixels rms by which the atoms' centroid varies from frame to frame, measured from the sites.

    The estimate is robust, since a few frames may have been fitted one cell off. It is at least the scatter
    that random loading gives.
    """
    filled = outcome.filled[outcome.filled.any(1)]
    centres = filled @ outcome.sites / filled.sum(1, keepdims=True)
    return max(robust_deviation(centres - np.median(centres, 0)), spacing / np.sqrt(filled.sum(1).mean()))
