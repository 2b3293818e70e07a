"""The atoms' light: each site's brightness, its spread, and each frame's level."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import supported_variance
from mikado.fitting.smoothing import local_mean
from mikado.fitting.state import State


def update_spread(state: State, projected: Array) -> None:
    """The variance that the atoms' residuals have beyond the camera's noise and the frame's light level."""
    filled, expected, gram = state.labels.filled, state.expected, state.gram
    lit, squares = expected @ gram, expected**2
    # Each site's share in an error of the level, which is projected out.
    share = lit / ((expected * lit).sum(1, keepdims=True) + 1e-30) * _shows_levels(state)
    projected = projected - share * (expected * projected).sum(1, keepdims=True)
    own = state.shot_noise * (expected - expected.mean(0))
    noise = (state.site_noise + own / gram.diagonal()) * (gram.diagonal() - share * lit)
    unit = squares @ gram.power(2) - 2 * share * ((squares * lit) @ gram)
    unit += share**2 * (squares * lit**2).sum(1, keepdims=True)
    excess, unit = ((each / state.brightness**2)[filled].sum() for each in (projected**2 - noise, unit))
    state.spread = float(np.sqrt(np.clip(excess / unit, 0.02**2, 0.5**2)))


def _shows_levels(state: State) -> bool:
    """A level that is known no better than one atom's brightness is part of its spread."""
    return bool(np.median(state.labels.filled.sum(1)) > settings.ATOMS_FOR_A_LEVEL)


def update_levels(state: State, rest: Array, light: Array) -> None:
    """Each frame's light level, from its atoms and its scattered light. `rest` follows."""
    unit, atoms = light / state.levels[:, None, None], state.labels.filled.sum(1)
    weighted = unit * state.weights
    curvature = np.einsum("fij,fij->f", weighted, unit).astype(float) + 1e-30
    pull = np.einsum("fij,fij->f", weighted, rest) / curvature
    noise = state.variance + state.transfer.slope * state.mean_light  # atoms light up the pixels that count
    precision = 1 / (
        np.einsum("fij,fij,ij->f", weighted, weighted, noise) / curvature**2
        + (state.spread**2 + 1e-3) / atoms.clip(1)
    )
    precision = precision * (atoms > 0) + 1e-6
    raw, scatter = state.levels + pull, state.scatter
    if scatter is not None:
        contrast = (
            (scatter - scatter.mean())
            * ~state.masked
            / (state.variance + np.mean(light**2, 0) * state.spread**2)
        )
        weight = float(np.vdot(contrast, scatter - scatter.mean())) + 1e-30
        change = state.levels - 1 + np.tensordot(rest, contrast, 2) / weight
        # Only the atoms fix the scale between the level and the scattered light.
        real = precision @ change**2 - precision.sum() / weight
        scale = (
            np.clip(precision @ ((raw - 1) * change) / max(real, 1e-30), 0.5, 2)
            if real * weight > precision.sum()
            else 1
        )
        state.scatter, weight = scatter / np.float32(scale), weight / scale**2
        rest += (state.levels - 1)[:, None, None] * (scatter - state.scatter)
        raw = (raw * precision + (1 + scale * change) * weight) / (precision + weight)
        precision = precision + weight
        unit += state.scatter
    raw = raw / np.average(raw, weights=precision) - 1
    excess = supported_variance(raw, 1 / precision)
    matters = excess > settings.NEGLIGIBLE * np.median(
        state.amplitude_noise / state.brightness**2 + state.spread**2
    )
    state.flicker = min(excess**0.5, 0.5) if matters and _shows_levels(state) else 0.0
    levels = (
        (1 + raw * state.flicker**2 / (state.flicker**2 + 1 / precision)).clip(0.5, 1.8).astype(np.float32)
    )
    unit *= (levels - state.levels)[:, None, None]
    rest -= unit
    state.levels = levels


def update_brightness(state: State, rest: Array, projected: Array) -> None:
    """Least squares for each site, drawn towards its neighbours of the same kind. `rest` follows."""
    counts = state.information(state.shape.stamp)
    diagonal = state.gram.diagonal()
    lit = state.expected / state.brightness
    step = (lit * projected).sum(0) / (counts * diagonal)
    raw = state.brightness + step.clip(-0.5 * state.brightness, state.brightness)
    variance = (state.amplitude_noise + (state.spread * state.brightness) ** 2) / counts
    target = np.empty(len(raw))
    for kind in np.unique(state.kinds):
        own = state.kinds == kind
        target[own] = local_mean(state.sites[own], raw[own], counts[own], 1.5 * state.smoothness)
    crowd = state.crowded and state.on_lattice
    least = settings.DIMMEST_SITE[crowd or not state.many] * (
        target.copy() if crowd and state.many else state.typical
    )
    if state.many:
        excess = supported_variance(raw / target - 1, variance / target**2) * target**2
        # A site that is far from its neighbours' brightness is believed, however alike the others are.
        excess = np.maximum(excess, (raw - target) ** 2 - 9 * variance)
        target += (raw - target) * excess / (excess + variance)
    noise = settings.LEAST_SIGNAL_TO_NOISE * np.sqrt(state.amplitude_noise)
    step = target.clip(np.maximum(least, noise.clip(0, 0.6 * state.typical))) - state.brightness
    change = state.light(lit * step)
    # The step took the sites one by one. Where they pull together it has to be shorter.
    curvature = np.vdot(change * state.weights, state.without_baseline(change.copy()))
    length = min(1.0, float((counts * diagonal) @ step**2) / max(float(curvature), 1e-30))
    state.brightness = state.brightness + length * step
    rest -= length * state.without_baseline(change)
