"""Decisions with a fixed prior, which does not follow a frame's own filling.

The population of a state-selective image goes from 0 to 1 in a scan. A threshold that followed it would have
other error rates at each point, and no correction by measured rates could then be right.
"""

from typing import TypeVar

import numpy as np
from scipy import special

from mikado.calibration import Calibration
from mikado.calibration.sections import Decision
from mikado.calibration.shot import View
from mikado.fitting import settings as fit_settings

AnyDecision = TypeVar("AnyDecision", bound=Decision)


def with_fixed_prior(calibration: Calibration) -> Calibration:
    """Decide at even odds. A background image gets the low odds of an atom that no frame has shown."""
    assert calibration.fit is not None
    readings = calibration.fit.frames * len(calibration.sites)
    filling = 1 / (readings + 2) if calibration.is_background else 0.5
    fixed = calibration.replace(view=(calibration.view or View()).replace(fixed_prior=True))
    if calibration.fit.score == "mikado":  # crowded sites, which the solver decides
        return fixed
    return fixed.replace(
        decision=_at_filling(calibration.decision, filling),
        pixel_filter=_at_filling(calibration.pixel_filter, filling),
        box_sum=_at_filling(calibration.box_sum, filling),
    )


def _at_filling(decision: AnyDecision | None, filling: float) -> AnyDecision | None:
    if decision is None or decision.filling is None:
        return decision
    log_odds = decision.log_odds + special.logit(filling) - special.logit(decision.filling)
    threshold = np.clip(np.interp(0, log_odds, decision.scores), *fit_settings.THRESHOLDS)
    return decision.replace(threshold=float(threshold), log_odds=log_odds, filling=filling)
