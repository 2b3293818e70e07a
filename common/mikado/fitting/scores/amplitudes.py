"""How an atom's light varies, by its spread and by losses, and the likelihood ratios that allow for both."""

import numpy as np
from scipy import optimize, special

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import needed
from mikado.fitting.scores.readings import WHOLE, Readings
from mikado.model.emission import Signal, amplitude_nodes

EVEN_LOSS = 0.5  # at this loss, `amplitude_nodes` gives lost and kept atoms the same total weight


def tried_amplitudes(signal: Signal, most_loss: float) -> Array:
    """At these a site's likelihood is read: for the fitted spread, for losses, and for a wider one."""
    wider = _widened(signal.replace(loss=0.0))
    return np.concatenate([amplitude_nodes(signal.replace(loss=most_loss))[0], amplitude_nodes(wider)[0]])


def fit_amplitudes(
    readings: Readings, signal: Signal, most_loss: float, prior_log_odds: float
) -> tuple[Signal, Array]:
    """The signal with its likeliest loss and spread, and the (frames, n, 3) log-likelihood ratios under it.

    The image model's fit takes the dimmest atoms for empty sites, and so finds too narrow a spread where the
    peaks overlap. Here the labels are summed out instead.
    """
    kept, own = (len(amplitude_nodes(signal.replace(loss=loss))[0]) for loss in (0.0, most_loss))
    as_fitted, lost, widened = np.split(readings.ratios, [kept, own], -1)
    single = readings.atoms < 2
    signal = signal.replace(loss=_fit_loss(readings.ratios[single, WHOLE, :own], signal, most_loss))
    narrow = _over_amplitudes(np.concatenate([as_fitted, lost], -1), signal)
    wide = _over_amplitudes(np.concatenate([widened, lost], -1), _widened(signal))
    by_narrow, by_wide = (
        np.logaddexp(0, each[single, WHOLE] + prior_log_odds).sum() for each in (narrow, wide)
    )
    return (_widened(signal), wide) if by_wide - by_narrow > needed() else (signal, narrow)


def _widened(signal: Signal) -> Signal:
    return signal.replace(spread=float(np.hypot(signal.spread, settings.HIDDEN_SPREAD)))


def _over_amplitudes(ratios: Array, signal: Signal) -> Array:
    """Log-likelihood ratios with the amplitude summed out. Their last axis is that of `amplitude_nodes`."""
    chances = amplitude_nodes(signal)[1]
    return _log_mean(ratios[..., : len(chances)], chances)


def _fit_loss(ratios: Array, signal: Signal, most_loss: float) -> float:
    """The chance that an atom is lost, or 0 unless it passes the test. `ratios` is (readings, amplitudes).

    Only amplitudes well between the peaks count as losses. Those near a peak may be the model's errors.
    """
    if not most_loss:
        return 0.0
    amplitudes, chances = amplitude_nodes(signal.replace(loss=EVEN_LOSS))
    kept = np.arange(len(chances)) < len(amplitude_nodes(signal.replace(loss=0.0))[0])
    early, late = ~kept & (amplitudes < settings.MIDWAY[0]), ~kept & (amplitudes > settings.MIDWAY[1])
    midway = ~kept & ~early & ~late
    logs = [_log_mean(ratios[:, group], chances[group]) for group in (midway, kept, early, late)]
    densities = special.softmax([*logs, np.zeros(len(ratios))], 0)  # the last is that of an empty site

    def cost(shares: Array) -> tuple[float, Array]:
        """Minus the mean log-likelihood, and its gradient. At the minimum, the shares sum to 1."""
        total = shares @ densities + 1e-9
        return shares.sum() - np.log(total).mean(), 1 - densities @ (1 / total) / len(total)

    def best_shares(most_midway: float) -> optimize.OptimizeResult:
        bounds = [(0, most_midway)] + [(0, 1)] * 4
        return optimize.minimize(cost, [0, 0.4, 0.05, 0.05, 0.4], jac=True, bounds=bounds, tol=1e-10)

    with_loss, without = best_shares(1), best_shares(0)
    lost_midway, were_kept, _, lost_late, _ = with_loss.x
    lost = lost_midway / (chances[midway].sum() / EVEN_LOSS)
    loss = min(lost / (lost_midway + were_kept + lost_late + 1e-9), most_loss)
    passes = (without.fun - with_loss.fun) * len(ratios) > needed() and loss > settings.LEAST_LOSS
    return float(loss) if passes else 0.0


def _log_mean(logs: Array, weights: Array) -> Array:
    """The log of the weighted mean of exp(logs), along the last axis."""
    largest = logs.max(-1)
    return np.asarray(largest + np.log(np.exp(logs - largest[..., None]) @ (weights / weights.sum())))
