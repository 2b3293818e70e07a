"""What lies behind the atoms: the baseline, scattered light, and offsets common to many pixels of a frame."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import FITTED, HELD_OUT, needed, supported_variance
from mikado.fitting.smoothing import denoised, filtered, low_pass, outliers, wiener_filter
from mikado.fitting.start.survey import mixed_difference, robust_deviation
from mikado.fitting.state import State

_AXES = {"offset_noise": (1, 2), "row_noise": (2,), "column_noise": (1,)}


def update_baseline(state: State, rest: Array) -> None:
    """The mean residual, as far as its spectrum stands above the noise. `rest` follows."""
    mean, error = state.baseline + rest.mean(0), np.sqrt(state.variance / len(rest))
    hot = outliers(mean, error if state.many else 2 * error)
    noise, filled = float(np.mean(error**2)), state.labels.filled
    passed = light = low_pass(state.size, state.smoothness)
    if state.many:
        # The sensor's fixed pattern is white, and shows between the atoms too.
        fine = mixed_difference(mean - hot)
        white = max(robust_deviation(fine) ** 2 - float(np.median(error**2)), 0)
        white *= white > 0.2 * noise
        # Dim atoms that pass for holes must not count, or the baseline would take up the others.
        holes = (~filled & (state.labels.scores < settings.SURE_HOLE * state.brightness)).sum(0)
        if np.average(holes, weights=filled.sum(0) + 1e-9) >= settings.FEWEST_EMPTY:
            passed = wiener_filter(mean - hot, noise, state.smoothness)
            light = wiener_filter(mean - hot, noise + white, state.smoothness)
        elif not state.has_dark:
            passed = np.maximum(passed, white / (white + noise))
    baseline = filtered(mean - hot, passed) + hot
    rest -= baseline - state.baseline
    state.baseline, state.passed, state.smooth_baseline = baseline, passed, filtered(mean - hot, light)


def update_offsets(state: State, rest: Array, light: Array) -> None:
    """Each frame's offset, and each row's and column's, where the camera has them. `rest` follows."""
    # Under an atom, its own spread would pass for an offset.
    weights = ~state.masked / (state.variance + 4 * (state.spread**2 + 0.01) * np.mean(light**2, 0))
    stamp = state.shape.stamp
    for name, axes in _AXES.items():
        along = tuple(axis - 1 for axis in axes)
        total = weights.sum(along, keepdims=True) + 1e-30
        before = state.offsets.pop(name, np.float32(0))
        kept = "".join(letter for axis, letter in enumerate("fij") if axis not in axes)
        raw = before + np.expand_dims(np.einsum(f"fij,ij->{kept}", rest, weights), axes) / total
        noise = np.broadcast_to(
            (weights**2 * state.variance).sum(along, keepdims=True) / total**2 + 1e-30, raw.shape
        )
        if len(axes) == 2:
            raw = raw - raw.mean()
            excess = supported_variance(raw, noise)
        else:
            # Errors of the atoms' model are smooth from line to line, and a camera's offsets are not.
            lines, errors = raw.reshape(len(raw), -1), noise.reshape(len(raw), -1)
            sharp = (errors[:, 2:] + 4 * errors[:, 1:-1] + errors[:, :-2]) / 6
            excess = supported_variance(np.diff(lines, 2)[:, ::3] / np.sqrt(6), sharp[:, ::3])
        in_score = excess * np.square(stamp.sum(along)).sum() / np.square(stamp).sum()
        state.offset_noise.pop(name, None)
        if in_score > settings.NEGLIGIBLE * np.median(state.site_noise):
            state.offsets[name] = (raw * excess / (excess + noise)).astype(np.float32)
            state.offset_noise[name] = excess**0.5
        if np.any(change := state.offsets.get(name, np.float32(0)) - before):
            rest -= change


def update_scatter(state: State, rest: Array) -> None:
    """Regress each pixel on the light level. `rest` follows."""
    change = state.levels - 1
    if state.scatter is not None:
        rest += change[:, None, None] * state.scatter
    state.scatter = None
    if not (state.flicker and state.many):
        return
    # The frames' offsets have taken up the part that is even.
    offsets = state.offsets.get("offset_noise", np.zeros((len(rest), 1, 1), np.float32))

    def pull(frames: slice) -> tuple[Array, float]:
        own = change[frames]
        return np.tensordot(own, rest[frames], 1) + own @ offsets[frames].ravel(), float(own @ own) + 1e-30

    def estimate(total: Array, weight: float) -> Array:
        return denoised(total / weight, np.sqrt(state.variance / weight), state.smoothness).clip(0)

    fitted, held = pull(FITTED), pull(HELD_OUT)
    guess, stamp = estimate(*fitted), state.shape.stamp
    ratio = ((held[0] * guess - held[1] * guess**2 / 2) / state.variance).sum()
    in_score = state.flicker**2 * np.mean(guess**2) / np.square(stamp).sum()
    if ratio > needed() and in_score > settings.NEGLIGIBLE * np.median(state.site_noise):
        state.scatter = estimate(fitted[0] + held[0], fitted[1] + held[1])
        taken = (change * (change @ offsets.ravel()) / (change @ change))[:, None, None]
        if "offset_noise" in state.offsets:
            state.offsets["offset_noise"] = offsets - taken
        rest += taken
        rest -= change[:, None, None] * state.scatter
