"""The atoms' light: each site's brightness, its spread, and each frame's level."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.data import Hidden
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import excess_variance, needed
from mikado.fitting.posterior import (
    amplitude_precision,
    amplitude_squares,
    atom_costs,
    frames_by_atoms,
    stepped,
)
from mikado.fitting.priors import Gaussian, occam
from mikado.fitting.updates.newton import telling_frames
from mikado.fitting.updates.pooling import likeliest_pool, polynomials, pooled_step


def _mean_excess(hidden: Hidden, axis: int) -> Array:
    """The logarithm of the atoms' mean amplitude, for each site or for each frame."""
    amplitudes, atoms = (
        (hidden.amplitudes / hidden.atoms.clip(1)).sum(axis, dtype=float),
        hidden.filled.sum(axis),
    )
    return np.asarray(np.log((amplitudes + 1e-9) / (atoms + 1e-9)))


def _scaled(hidden: Hidden, logarithms: Array) -> Hidden:
    return hidden.but(amplitudes=(hidden.amplitudes * np.exp(logarithms)).astype(np.float32))


def update_brightness(fit: Hypothesis, pattern: Array | float = 1.0) -> Hypothesis:
    """Update each site's brightness. The mean light of its atoms measures that, up to their random spread.

    The sites are expected to be alike, or in proportion to the (n,) `pattern` that another image has shown.
    """
    excess, before = _mean_excess(fit.hidden, 0)[:, None], np.log(fit.brightness / pattern)[:, None]
    light = before + excess
    by_chance = fit.model.signal.spread**2 / fit.atoms_seen.clip(1)[:, None]
    gradient = (fit.counts * fit.weighed.projections).sum(0, dtype=float)[:, None]
    information = (fit.information * telling_frames(fit))[:, None]
    measured = light + (gradient / information).clip(-settings.LONGEST_STEP, settings.LONGEST_STEP)
    pool = likeliest_pool(
        measured,
        1 / (1 / information + by_chance)[:, 0],
        [polynomials(fit.sites, degree) for degree in (0, 2)],
        settings.ODD_BRIGHTNESS,
        own=fit.data.many,
    )
    wider = pool._replace(variance=pool.variance + by_chance)
    step, change = pooled_step(fit, [fit.matrix], light, gradient, fit.information[:, None], wider)
    trend = pool.trend(light + step, wider.variance)
    if not fit.data.many and fit.atoms_seen.any():
        # No site shows two levels of its own. Around a cloud, the trend would sink until any haze is atoms.
        trend = trend.clip(trend[fit.atoms_seen > 0].max() + np.log(settings.DIMMEST_SITE))
    deviation = (light + step - trend) * pool.variance / wider.variance
    prior = Gaussian(deviation, pool.variance, pool.cost)
    brighter = (trend + deviation - before).clip(-2 * settings.LONGEST_STEP, 2 * settings.LONGEST_STEP)
    own_step = light + step - trend - deviation - excess

    def step_by(share: float) -> Hypothesis:
        rival = fit.with_brightness(pattern * np.exp(before + share * brighter)[:, 0])
        return rival.with_baseline(fit.baseline + share * change).but(
            hidden=_scaled(fit.hidden, share * own_step[:, 0]),
            priors=fit.priors.but(brightness=prior.after(fit.priors.brightness, share)),
        )

    return stepped(fit, step_by)


def update_spread(fit: Hypothesis) -> Hypothesis:
    """Update the spread of an atom's light, together with the amplitudes, whose prior it sets."""
    hidden, before = fit.hidden, fit.model.signal.spread
    # The prior shrinks the amplitudes' deviations by this factor. Overlapping amplitudes move together.
    precision = amplitude_precision(fit)
    unshrunk = 1 + 1 / (before**2 * precision)
    squares, frames = amplitude_squares(fit) * unshrunk**2, frames_by_atoms(fit)
    spreads = (before * np.geomspace(1 / 3, 3, 35)).clip(fit.priors.least_spread, settings.SPREADS[1])
    costs = [
        (frames * atom_costs(fit, each)).sum() + (squares / (each**2 + 1 / precision)).sum() / 2
        for each in spreads
    ]
    best = float(spreads[np.argmin(costs)])
    if abs(best / before - 1) < settings.NEGLIGIBLE:
        return fit

    def step(share: float) -> Hypothesis:
        spread = before + share * (best - before)
        deviations = (hidden.amplitudes - hidden.atoms) * unshrunk / (1 + 1 / (spread**2 * precision))
        amplitudes = np.maximum(hidden.atoms + deviations, settings.FAINTEST_ATOM * hidden.filled)
        return fit.with_signal(spread=spread).but(hidden=hidden.but(amplitudes=amplitudes.astype(np.float32)))

    return stepped(fit, step)


def _light_of_atoms(fit: Hypothesis) -> tuple[Array, Array, Array]:
    """(frames,) the log of the atoms' light, its inverse variance by the pixels, and its variance by their
    spread.
    """
    by_pixels = fit.weighed.curvature + 1e-6
    step = (fit.counts * fit.weighed.projections).sum(1) / by_pixels
    by_chance = fit.model.signal.spread**2 / fit.hidden.filled.sum(1).clip(1)
    return np.log(fit.hidden.levels) + _mean_excess(fit.hidden, 1) + step, by_pixels, by_chance


def levels_by_atoms(fit: Hypothesis) -> tuple[Array, Array]:
    """(frames,) the logarithm of the light level as the atoms alone show it, and its information."""
    light, by_pixels, by_chance = _light_of_atoms(fit)
    information = 1 / (1 / by_pixels + by_chance)
    # A factor common to all frames belongs to the brightness, so remove it.
    return light - np.average(light, weights=information), information


def slope_against(fit: Hypothesis, flicker: Array, noise: Array | float) -> tuple[float, float]:
    """The regression slope of the atoms' log light on `flicker`, whose variance is `noise`; and its error."""
    measured, information = levels_by_atoms(fit)
    squares = float(information @ flicker**2) + 1e-30
    real = max(squares - float(np.sum(information * noise)), settings.LEAST_REAL_SHARE * squares)
    return float(information @ (flicker * measured)) / real, squares**0.5 / real


def update_levels(fit: Hypothesis) -> Hypothesis:
    """Each frame's light level, from its atoms and its scattered light."""
    hidden, spread, before = fit.hidden, fit.model.signal.spread, fit.priors.parts.get("levels")
    scatters = "scatter" in fit.priors.parts
    atoms, levels, excess = hidden.filled.sum(1), np.log(hidden.levels), _mean_excess(hidden, 1)
    # With only a few atoms in a frame, its light level cannot be told from their own spread.
    if np.median(atoms) <= settings.ATOMS_FOR_A_LEVEL and before is None and not scatters:
        return fit
    light, by_pixels, by_chance = _light_of_atoms(fit)
    measured, information = levels_by_atoms(fit)
    stretch = 1.0
    if scatters:
        by_scatter = float(np.vdot(fit.weights, fit.scatter**2)) * hidden.levels**2 + 1e-9
        own = levels + np.einsum("fij,ij->f", fit.pulls, fit.scatter) * hidden.levels / by_scatter
        # Twice the scatter with half the flicker would look the same. Only the atoms tell how much it is.
        slope, error = slope_against(fit, own, 1 / by_scatter)
        stretch = 1 + (slope - 1) / (1 + (error / settings.LONGEST_STEP) ** 2)
        stretch = float(np.clip(stretch, 1 - settings.LONGEST_STEP, 1 + settings.LONGEST_STEP))
        own, by_scatter = stretch * own, by_scatter / stretch**2
        measured = (information * measured + by_scatter * own) / (information + by_scatter)
        information = information + by_scatter
    variance = min(excess_variance(measured, 1 / information), settings.MOST_FLICKER**2)
    variance *= scatters or bool(variance > settings.NEGLIGIBLE * np.median(1 / fit.information + spread**2))
    if not variance and before is None:
        return fit
    furthest = settings.BY_CHANCE * variance**0.5
    after = (measured * variance / (variance + 1 / information)).clip(-furthest, furthest)
    prior = Gaussian(after, np.array(variance), occam(variance, information).sum() + needed())
    own_step = (light - after) * by_chance / (by_chance + 1 / by_pixels) - excess

    def step(share: float) -> Hypothesis:
        if not variance:
            share = 1.0
        moved = _scaled(hidden, share * own_step[:, None]).but(
            levels=np.exp(levels + share * (after - levels))
        )
        priors = fit.priors.with_part("levels", prior.after(before, share) if variance else None)
        rival = fit.with_signal(flicker=variance**0.5).but(hidden=moved, priors=priors)
        return rival.with_baseline(fit.baseline, fit.scatter / stretch**share) if scatters else rival

    return stepped(fit, step)
