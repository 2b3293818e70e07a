"""The PSF: its mean shape, its variation over the field, and the kinds of site."""

import numpy as np
from scipy import linalg

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import FITTED, HELD_OUT, needed, two_levels
from mikado.fitting.shape import Shape, full_reach, table_axis
from mikado.fitting.smoothing import filtered
from mikado.fitting.start.survey import some_frames
from mikado.fitting.state import State
from mikado.model.geometry import field_points
from mikado.model.matrix import padded

_ITERATIONS = 3
# The prior's freedom, as (rings, lumps) relative to the PSF's height.
_MEAN_FREEDOM, _KIND_FREEDOM, _FIELD_FREEDOM = (0.2, 0.06), (0.3, 0.04), (0.05, 0.03)
_SITES_PER_MODE = 4
_WING_PIXELS = 500_000
_SURE_SIGNAL = 25  # a signal-to-noise ratio beyond which nothing is gained


def update_psf(state: State) -> None:
    values = _regress(state, np.s_[:])
    fitted = Shape(state.shape.reach, state.shape.knots, values[0])
    if fitted.total > 0.2 and fitted.values.max() > 0:
        state.sites, state.modes = state.sites + fitted.core[1], values[1:]
        adopt(state, fitted.centred(), fitted.core[1])


def adopt(state: State, shape: Shape, centre: Array) -> None:
    """Take a PSF of any total, whose middle lay at `centre`, and count the atoms' light over its stamp."""
    total = np.float32(shape.total)
    state.modes = state.shape.resampled(state.modes, shape, centre) / total
    state.shape, state.brightness = shape.normalised(), state.brightness * total
    state.labels = state.labels._replace(
        amounts=state.labels.amounts * total, scores=state.labels.scores * total
    )


def _regress(state: State, frames: slice) -> Array:
    """(1 + modes, k, k) from the pixels and the labels, by conjugate gradients under a Gaussian prior."""
    shape, matrix, weights, bits = state.shape, state.matrix(), state.weights, state.bits
    expected, shifts, size = state.expected[frames], state.shifts[frames], len(shape.knots)
    site_variant = matrix.table.spots[:, 2] >> 2 * bits
    mixing = np.c_[np.ones(len(state.sites)), state.mixing]
    members = np.eye(site_variant.max() + 1)[site_variant]
    centres = members.T @ mixing / members.sum(0)[:, None]
    noise = float(np.average(state.site_noise, weights=state.labels.filled.sum(0)))
    freedoms = [_MEAN_FREEDOM] + [_KIND_FREEDOM] * int(state.kinds.max())
    freedoms += [_FIELD_FREEDOM] * (mixing.shape[1] - len(freedoms))
    priors = {freedom: shape.prior(*freedom) for freedom in set(freedoms)}
    precisions = noise * np.array([priors[each][1] for each in freedoms])
    means = np.zeros((len(freedoms), size**2))
    means[0] = priors[_MEAN_FREEDOM][0]

    # The preconditioner takes the atoms as apart, and the modes as independent.
    basis = shape.basis(table_axis(shape.reach, 3)).reshape(-1, size)
    normal = np.kron(*[basis.T @ basis / 8] * 2)
    seen = state.information(shape.stamp) * state.brightness**2 * len(expected) / len(state.images)
    factors = [
        linalg.cho_factor(total * normal + each)
        for total, each in zip(seen @ mixing**2, precisions, strict=True)
    ]

    def gathered(images: Array) -> Array:
        images *= weights
        by_variant = shape.untabulate(matrix.gather(images, expected, shifts), bits)
        return np.asarray(centres.T @ by_variant.reshape(len(centres), -1))

    def restored(values: Array) -> Array:
        return np.asarray(np.einsum("mij,mj->mi", precisions, values))

    values = np.r_[shape.values[None], state.modes].reshape(len(freedoms), -1)
    rest = state.residual(state.light())[frames]
    gradient, direction, previous = gathered(rest) - restored(values - means), np.zeros_like(values), np.inf
    for _ in range(_ITERATIONS):
        solved = np.array([linalg.cho_solve(*pair) for pair in zip(factors, gradient, strict=True)])
        if not (current := np.vdot(gradient, solved)) > 0:
            break
        direction, previous = solved + direction * current / previous, current
        table = padded(shape.tabulate((centres @ direction).reshape(-1, size, size), bits))
        change = gathered(
            state.without_baseline(matrix.with_values(table).render(expected, shifts))
        ) + restored(direction)
        length = current / np.vdot(direction, change)
        values, gradient = values + length * direction, gradient - length * change
    return np.asarray(values.reshape(-1, size, size))


def try_field_variation(state: State) -> bool:
    """Let the PSF vary as a quadratic over the field, if held-out frames are the likelier for it."""
    atoms, (u, v) = state.labels.filled.sum(0), field_points(state.sites).T
    weights = np.sqrt(atoms / atoms.sum())[:, None]
    known = np.c_[np.ones(len(u)), state.mixing]
    # Orthonormal over the atoms. A line of sites has fewer independent terms than a plane.
    terms = np.c_[u, v, u * u, u * v, v * v]
    terms -= known @ np.linalg.lstsq(known * weights, terms * weights)[0]
    _, strengths, turn = np.linalg.svd(terms * weights, full_matrices=False)
    terms = (terms @ turn.T)[:, strengths > 0.05 * strengths[0]] / strengths[
        strengths > 0.05 * strengths[0]
    ].clip(1e-9)
    if not state.many or (atoms > 0).sum() < _SITES_PER_MODE * (1 + terms.shape[1]):
        return False
    before = state.modes, state.mixing
    state.modes = np.pad(state.modes, ((0, terms.shape[1]), (0, 0), (0, 0)))
    state.mixing = np.c_[state.mixing, terms.clip(-4, 4)]
    rest = state.residual(light := state.light())[HELD_OUT]
    state.modes = np.r_[before[0], _regress(state, FITTED)[1 + len(before[0]) :]]
    change = state.without_baseline(state.light() - light)[HELD_OUT] * np.sqrt(state.weights)
    noise = np.average(state.site_noise, weights=atoms)
    gain = float(np.vdot(change, rest) - np.vdot(change, change) / 2) / noise
    if gain > needed() and gain > settings.LEAST_VARIATION * state.labels.filled[HELD_OUT].sum():
        return True
    state.modes, state.mixing = before
    return False


def site_widths(state: State) -> tuple[Array, Array]:
    """(2, n) each site's log width less the model's, from the two halves of the frames, and its variance."""
    shape, lit = state.shape, state.labels.filled
    # A wider atom is also a lower one. What is left after that is independent of the brightness.
    share = (
        np.vdot(Shape(shape.reach, shape.knots, shape.widening).stamp, shape.stamp)
        / np.square(shape.stamp).sum()
    )
    wider = np.broadcast_to(shape.widening - share * shape.values, state.variants[1].shape)
    table = padded(shape.tabulate(wider, state.bits))
    seen = (
        state.matrix().with_values(table).project(state.residual(state.light()) * state.weights, state.shifts)
    )
    seen /= state.brightness * np.square(table[::7]).sum((1, 2)).mean()
    counts = state.information(shape.stamp) / 2
    widths = np.array([(seen * lit)[half].sum(0) / counts for half in (FITTED, HELD_OUT)])
    return widths, np.square(seen - seen.mean(0)).mean(0) / counts + 1e-6


def try_kinds(state: State) -> bool:
    """Part the sites into two kinds by their widths, if held-out frames prefer that to a smooth variation."""
    busy = state.labels.filled.sum(0) >= settings.ATOMS_PER_SITE
    if not state.many or busy.sum() < 3:
        return False
    widths, variance = site_widths(state)
    (gap,), (share,), (scatter,) = two_levels(widths[0, busy, None])
    lower, (u, v) = widths[0, busy].mean() - share * gap, field_points(state.sites).T
    design = np.c_[np.ones(len(u)), u, v, u * u, u * v, v * v][:, : max(1, busy.sum() // _SITES_PER_MODE)]
    rivals = (
        lower + gap * (widths[0] > lower + gap / 2),
        design @ np.linalg.lstsq(design[busy], widths[0, busy])[0],
    )
    split, smooth = (np.sum(((widths[1] - guess) ** 2 / (2 * variance))[busy]) for guess in rivals)
    if smooth - split < needed() or gap < max(np.log(settings.DISTINCT_KINDS), 3 * scatter):
        return False
    if min(share, 1 - share) < settings.RARER_KIND:
        return False
    state.kinds = (widths.mean(0) > lower + gap / 2).astype(int)
    # Room for the wings of the wider kind.
    adopt(
        state,
        state.shape.centred(full_reach(state.shape.hwhm * np.exp(gap * (1 - share)))),
        state.shape.core[1],
    )
    state.modes, state.mixing = (
        gap / 2 * state.shape.widening[None],
        2 * (state.kinds[:, None] - state.kinds.mean()),
    )
    return True


def justified_reach(state: State) -> int:
    """The smallest stamp beyond which the wings disturb neither a pixel nor the sites' scores."""
    shape, matrix, brightness, noise = state.shape, state.matrix(), state.typical, np.median(state.site_noise)
    if (
        not state.crowded
    ):  # the likelihood sees far fainter light beside an empty site than a linear score does
        dark = np.median(state.floor + state.transfer.slope * state.stray_light)
        noise = min(noise, max(dark, np.square(brightness * shape.stamp / _SURE_SIGNAL).sum()))
    frames = some_frames(np.arange(len(state.images)), _WING_PIXELS // state.images[0].size, 8)
    expected, shifts = state.expected[frames], state.shifts[frames]
    ring = np.abs(np.indices(matrix.table.values.shape[1:]) - shape.reach).max(0)
    for reach in range(max(2, int(np.ceil(2.4 * shape.hwhm))), shape.reach):
        tails = padded((matrix.table.values * (ring > reach))[..., : matrix.side])
        wings = matrix.with_values(tails).render(expected, shifts)
        leak = matrix.project(
            wings - (wings.mean(0) if state.many else filtered(wings.mean(0), state.passed)), shifts
        )
        crosstalk = np.average(np.mean(leak**2, 0) / state.gram.diagonal(), weights=expected.mean(0) + 1e-30)
        # The detector's vectors hold stamps of reach 7 or 15: one pixel more costs far more.
        allowed = noise * (2 if reach in (7, 15) else 1)
        lost = tails.max() ** 2 if state.crowded else 2 * np.square(tails[::7]).sum((1, 2)).max()
        if crosstalk < settings.NEGLIGIBLE * allowed and brightness**2 * lost < allowed:
            return reach
    return shape.reach
