"""Where the atoms lie: each frame's shift, each site's position, and the distortion of a grid."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import FITTED, HELD_OUT, needed, supported_variance
from mikado.fitting.state import State
from mikado.model.lattice import affine_fit, on_lattice
from mikado.model.motion import kalman_update

_STEPS = np.geomspace(0.002, 3, 25)  # pixels rms per frame
_SLOPES = (1, 0), (0, 1)


def update_geometry(state: State, rest: Array) -> None:
    pulls = np.stack([state.project(rest, slope) for slope in _SLOPES], -1)
    slopes = [state.matrix(slope).central_stamp for slope in _SLOPES]
    stiffness = np.array(
        [np.square(state.matrix(slope).table.values[::7]).sum((1, 2)).mean() for slope in _SLOPES]
    )
    if not state.follows:
        pulls -= state.expected[..., None] * _update_shifts(state, pulls)[:, None] * stiffness
    if len(state.sites) > 1:
        _update_positions(state, pulls, stiffness, state.information(slopes[0]))


def _update_shifts(state: State, pulls: Array) -> Array:
    """Move each frame, and return by how much."""
    expected, weights = state.expected, state.weights.ravel()
    curvature = np.empty((len(expected), 2))
    for axis, slope in enumerate(_SLOPES):
        change = state.matrix(slope).render(expected, state.shifts).reshape(len(expected), -1)
        curvature[:, axis] = np.square(change, out=change) @ weights
    curvature += 1e-6 * curvature.max()
    step = ((expected[..., None] * pulls).sum(1) / curvature).clip(
        -0.5 * state.shape.hwhm, 0.5 * state.shape.hwhm
    )
    noise = np.sum(pulls**2 * expected[..., None] ** 2) / curvature.sum()
    atoms = state.labels.filled.sum(1)
    if state.crowded:  # neighbours share their pixels' noise
        noise = np.average(state.site_noise, weights=expected.sum(0))
    elif np.median(atoms) > 3:  # the scatter among the atoms of a frame then tells the error
        terms = expected[..., None] * pulls
        terms -= (terms.sum(1) / atoms.clip(1)[:, None])[:, None] * state.labels.filled[..., None]
        noise = np.square(terms).sum() / (curvature * (1 - 1 / atoms.clip(1))[:, None]).sum()
    shifts, state.drift = _smooth_walk(state.shifts + step, noise / curvature + 1e-6, state.times)
    moves, centre = shifts - state.shifts, np.average(shifts, 0, atoms)
    state.shifts, state.sites = shifts - centre, state.sites + centre
    return np.asarray(moves)


def _smooth_walk(measured: Array, variance: Array, times: Array) -> tuple[Array, float]:
    """(frames, 2) Kalman-smoothed shifts, and the likeliest rms step per frame."""
    count, gaps = len(measured), np.diff(times, prepend=times[0])
    means, spreads = np.zeros((2, count, len(_STEPS), 2))
    mean, spread, cost = np.zeros((len(_STEPS), 2)), np.full((len(_STEPS), 2), 25.0), np.zeros(len(_STEPS))
    growth = gaps[:, None, None] * _STEPS[:, None] ** 2
    for frame in range(count):
        spread = spread + growth[frame]
        total, surprise = spread + variance[frame], measured[frame] - mean
        cost += (np.log(total) + surprise**2 / total).sum(1) / 2
        trust, spread = kalman_update(spread, variance[frame])
        means[frame] = mean = mean + trust * surprise
        spreads[frame] = spread
    # Each frame is predicted from those before it, so this ratio too is taken on held-out frames.
    best = int(cost.argmin()) if cost[0] - cost.min() > needed() else 0
    path = means[:, best].copy()
    for frame in range(count - 2, -1, -1):
        path[frame] += kalman_update(spreads[frame, best], growth[frame + 1, best])[0] * (
            path[frame + 1] - path[frame]
        )
    return path, float(_STEPS[best])


def _update_positions(state: State, pulls: Array, stiffness: Array, counts: Array) -> None:
    hwhm, expected = state.shape.hwhm, state.expected
    terms, curvature = expected[..., None] * pulls, (counts * state.brightness**2)[:, None] * stiffness
    raw = state.sites + (terms.sum(0) / curvature).clip(-0.5 * hwhm, 0.5 * hwhm)
    noise = np.square(terms).sum() / ((expected**2).sum() * stiffness.sum())
    variance = (noise / curvature).mean(1) + 1e-8
    if state.pattern is None:
        step = (raw - state.sites) * (hwhm**2 / (hwhm**2 + 4 * variance))[:, None]
    else:
        step = near_pattern(state, state.pattern, raw, variance, counts) - state.sites
    if state.rigid:
        state.sites = state.sites + step
        return
    change = sum(
        state.matrix(slope).render(expected * step[:, axis], state.shifts)
        for axis, slope in enumerate(_SLOPES)
    )
    assert isinstance(change, np.ndarray)
    together = float(np.vdot(change * state.weights, state.without_baseline(change.copy())))
    state.sites = state.sites + step * min(1.0, float((curvature * step**2).sum()) / max(together, 1e-30))


def near_pattern(state: State, pattern: Array, raw: Array, variance: Array, counts: Array) -> Array:
    """An affine map of the pattern, plus the distortion and the sites' own disorder where they are real."""
    hwhm = state.shape.hwhm
    # The present positions count a little, for patterns and frames that leave the map undecided.
    weights = np.r_[1 / (variance + (0.02 * hwhm) ** 2), np.full(len(raw), 1 / (len(raw) * hwhm**2))]
    target = on_lattice(pattern, affine_fit(np.r_[pattern, pattern], np.r_[raw, state.sites], weights))
    bend = _distortion(pattern, raw - target, weights[: len(raw)], hwhm)
    deviations, excess = raw - target - bend, np.zeros(len(raw))
    if state.many:
        excess += supported_variance(deviations, variance[:, None].repeat(2, 1))
        excess *= excess > (settings.NEGLIGIBLE * hwhm) ** 2
        astray = (deviations**2).sum(1) / (2 * variance + (0.05 * hwhm) ** 2) > needed(len(raw))
        excess[astray & (counts > 3) & (not state.crowded)] = hwhm**2
    state.rigid = not (excess.any() or bend.any())
    return np.asarray(target + bend + deviations * (excess / (excess + variance))[:, None])


def _distortion(pattern: Array, deviations: Array, weights: Array, hwhm: float) -> Array:
    """A cubic polynomial. Every other site is held out, so that one frame is enough for the test."""
    u, v = ((pattern - pattern.mean(0)) / pattern.std(0).clip(1e-9)).T
    design = np.stack([u**i * v**j for i in range(4) for j in range(4 - i)], 1)
    root = np.sqrt(weights)[:, None]

    def fitted(sites: slice) -> Array:
        return np.asarray(design @ np.linalg.lstsq((design * root)[sites], (deviations * root)[sites])[0])

    guess, bend = fitted(FITTED), fitted(np.s_[:])
    ratio = (root**2 * (deviations * guess - guess**2 / 2))[HELD_OUT].sum()
    matters = np.hypot(*bend.T)[weights > np.median(weights) / 4].max() > settings.NEGLIGIBLE * hwhm
    return np.asarray(bend.clip(-hwhm, hwhm) * (ratio > needed() and matters))
