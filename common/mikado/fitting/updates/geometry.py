"""Where the atoms lie: each site's position, and each frame's shift."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed
from mikado.fitting.posterior import stepped
from mikado.fitting.priors import Gaussian, occam
from mikado.fitting.updates.newton import telling_frames
from mikado.fitting.updates.pooling import Pool, likeliest_pool, polynomials, pooled_step
from mikado.model.matrix import MeasurementMatrix
from mikado.model.motion import kalman_update
from mikado.model.psf import HWHM_PER_SIGMA

_DRIFTS = np.geomspace(0.002, 3, 25)  # pixels rms a frame that are tried
_FIRST_SHIFT = 25.0  # pixels²: the variance of a shift before any frame is seen


def slope_matrices(fit: Hypothesis) -> list[MeasurementMatrix]:
    """The derivatives of M as the sites move down, and right."""
    return [fit.matrix.with_values(table) for table in fit.tables.slopes]


def site_pulls(fit: Hypothesis) -> Array:
    """(frames, n, 2) the objective's gradient with respect to one site's position in one frame."""
    projections = [fit.pulls_on(matrix) for matrix in slope_matrices(fit)]
    return np.asarray(fit.counts[..., None] * np.stack(projections, -1))


def position_information(fit: Hypothesis) -> Array:
    """(n,) the inverse variance with which one atom shows its place along an axis."""
    # The flanks, which tell the place, have less shot noise than the middle.
    stride = 2 ** (fit.tables.bits - 3)
    phases, tables = 2**fit.tables.bits, fit.tables.slopes
    coarse = [each.reshape(-1, phases, phases, *each.shape[1:])[:, ::stride, ::stride] for each in tables]
    squares = np.ascontiguousarray((coarse[0] ** 2 + coarse[1] ** 2).reshape(-1, *tables[0].shape[1:]) / 2)
    return np.asarray(fit.brightness**2 * fit.matrix_of(squares).project(fit.lit_weights) + 1e-9)


def update_positions(fit: Hypothesis) -> Hypothesis:
    """Sites on a pattern are an affine map of it, with a cubic distortion and their own disorder if real."""
    hwhm, on, per_atom = fit.hwhm, fit.priors.on_pattern, position_information(fit)
    gradient, information = site_pulls(fit).sum(0), per_atom * telling_frames(fit)
    longest = settings.LONGEST_STEP * hwhm

    # A site on no pattern could be anywhere. Its prior is centred where it is now, only to limit the step.
    room = np.prod(fit.data.size) / len(fit.sites) / (2 * np.pi)
    pool = Pool(np.zeros((len(on), 1)), np.full((len(on), 1), longest**2), 2 * occam(room, information))
    if on.any():
        measured = fit.sites + (gradient / information[:, None]).clip(-longest, longest)
        designs = [polynomials(fit.priors.pattern[on], degree) for degree in (1, 3)]
        # On a crowded lattice, allow no single site off its place: it would only take its neighbour's light.
        lattice = fit.priors.pattern_is_grid and fit.crowded[on].sum() > settings.SURELY_A_LATTICE
        pattern = likeliest_pool(measured[on], information[on], designs, hwhm, fit.data.many, not lattice)
        pool = pool._replace(design=np.zeros((len(on), pattern.design.shape[1])))
        pool.design[on], pool.variance[on], pool.cost[on] = pattern
    values = fit.sites * on[:, None]
    step, change = pooled_step(fit, slope_matrices(fit), values, gradient, per_atom[:, None], pool)
    step = step.clip(-2 * longest, 2 * longest)
    deviation = (values + step - pool.trend(values + step, pool.variance)) * on[:, None]
    prior = Gaussian(deviation, pool.variance, pool.cost)

    def step_by(share: float) -> Hypothesis:
        rival = fit.with_sites(fit.sites + share * step).with_baseline(fit.baseline + share * change)
        return rival.but(priors=fit.priors.but(positions=prior.after(fit.priors.positions, share)))

    return stepped(fit, step_by)


def update_shifts(fit: Hypothesis) -> Hypothesis:
    """Update each frame's shift. The shifts are a random walk, whose step size is fitted too."""
    shifts, times, before = fit.hidden.shifts, fit.data.sample.times, fit.priors.parts.get("shifts")
    gradient = site_pulls(fit).sum(1)
    information = _shift_information(fit)
    longest = settings.LONGEST_STEP * fit.hwhm
    measured = shifts + (gradient / information).clip(-longest, longest)
    path, drift, evidence = _smooth_walk(measured, 1 / information, times)
    if not drift and not shifts.any():
        return fit
    centre = np.average(path, 0, fit.hidden.filled.sum(1) + 1e-9)
    path = (path - centre) * bool(drift)
    steps, variance = np.diff(path, axis=0), drift**2 * np.diff(times)[:, None]
    prior = None
    if drift:
        # The Occam factor is the walk's log evidence, less the best path's log-likelihood and log prior.
        misfit = np.sum(information * (measured - path - centre) ** 2) + np.sum(steps**2 / variance)
        prior = Gaussian(steps, variance, np.array(max(-evidence - misfit / 2, 0) + needed()))

    def step(share: float) -> Hypothesis:
        share = share if drift else 1.0
        return fit.with_sites(fit.sites + share * centre).but(
            hidden=fit.hidden.but(shifts=shifts + share * (path - shifts)),
            priors=fit.priors.with_part("shifts", prior and prior.after(before, share)),
        )

    return stepped(fit, step)


def _shift_information(fit: Hypothesis) -> Array:
    """(frames, 2) the inverse variance with which each frame shows its shift."""
    squares = np.square(fit.hidden.amplitudes * fit.hidden.levels[:, None]) @ position_information(fit)
    information = np.stack([squares, squares], 1)
    if fit.crowded.any():  # the slopes of neighbours cancel
        for axis, matrix in enumerate(slope_matrices(fit)):
            change = matrix.render(fit.counts, fit.hidden.shifts)
            information[:, axis] = np.einsum("fij,fij,ij->f", change, change, fit.lit_weights.astype("f4"))
    return np.asarray(information + (HWHM_PER_SIGMA / fit.hwhm) ** 2 * 1e-3)


def _smooth_walk(measured: Array, variance: Array, times: Array) -> tuple[Array, float, float]:
    """The (frames, 2) likeliest path, its rms step a frame or 0, and the log evidence for that step."""
    count, gaps = len(measured), np.diff(times, prepend=times[0])
    drifts = np.r_[0, _DRIFTS]
    means, spreads = np.zeros((2, count, len(drifts), 2))
    mean, spread = np.zeros((len(drifts), 2)), np.full((len(drifts), 2), _FIRST_SHIFT)
    growth, cost = gaps[:, None, None] * drifts[:, None] ** 2, np.zeros((len(drifts), 2))
    for frame in range(count):
        spread = spread + growth[frame]
        total, surprise = spread + variance[frame], measured[frame] - mean
        cost += np.log(total / variance[frame]) + surprise**2 / total
        trust, spread = kalman_update(spread, variance[frame])
        means[frame] = mean = mean + trust * surprise
        spreads[frame] = spread
    evidence = -cost.sum(1) / 2
    best = int(np.argmax(evidence - needed() * (drifts > 0)))
    path = means[:, best].copy()
    for frame in range(count - 2, -1, -1):
        trust = kalman_update(spreads[frame, best], growth[frame + 1, best])[0]
        path[frame] += trust * (path[frame + 1] - path[frame])
    return path, float(drifts[best]), float(evidence[best])


def drift_of(fit: Hypothesis) -> float:
    """The fitted step of the array's random walk, in pixels rms per frame."""
    prior = fit.priors.parts.get("shifts")
    return (
        0.0
        if prior is None
        else float(np.sqrt(np.mean(prior.variance[:, 0] / np.diff(fit.data.sample.times))))
    )
