"""Optional parts of the model that small updates cannot reach. Each is proposed, refitted and compared."""

from collections.abc import Sequence

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed, two_levels
from mikado.fitting.posterior import better
from mikado.fitting.priors import Gaussian
from mikado.fitting.rounds import OF_ALL, OF_SITES, Tick, Update, converge, settle
from mikado.fitting.shape import Spline
from mikado.fitting.tables import COARSE_BITS, table_axis, tabulated, variant_samples
from mikado.fitting.updates.charge import update_charge
from mikado.fitting.updates.emission import update_spread
from mikado.fitting.updates.newton import telling_frames
from mikado.fitting.updates.occupation import shows_several_atoms, with_several_atoms
from mikado.fitting.updates.psf import site_variants, update_psf, with_psf
from mikado.model.geometry import field_points
from mikado.model.psf import MAX_VARIANTS, Kinds, group


def select_parts(fit: Hypothesis, tick: Tick) -> Hypothesis:
    """Try charge spreading, several atoms in a site, two kinds of site, and a PSF that varies.

    The other optional parts are switched on and off by their own updates.
    """
    fit = update_spread(fit.but(priors=fit.priors.but(least_spread=settings.SPREADS[0])))
    if not fit.data.many:
        return fit
    rival = update_charge(fit)
    fit = fit if rival is fit else converge(rival, tick, settings.TRIAL_ROUNDS)
    counted = _judged(fit, with_several_atoms(fit), tick, OF_ALL)
    fit = counted if shows_several_atoms(counted.hidden.atoms) else fit
    return with_psf_parts(fit, tick, OF_ALL)


def with_psf_parts(fit: Hypothesis, tick: Tick, updates: Sequence[Update]) -> Hypothesis:
    """With two kinds of site, and with a PSF that varies over the field, if the frames show them."""
    return with_varying_psf(_judged(fit, with_two_kinds(fit), tick, updates), tick)


def with_varying_psf(fit: Hypothesis, tick: Tick) -> Hypothesis:
    rival = with_field_variation(fit)
    if rival is None:
        return fit
    # Give both one update of the PSF, so that the alternative cannot win just by having had one more.
    fit, rival = update_psf(fit), update_psf(rival)
    return settle(rival, tick, updates=(*OF_SITES, update_psf)) if better(fit, rival) is rival else fit


def _judged(fit: Hypothesis, rival: Hypothesis | None, tick: Tick, updates: Sequence[Update]) -> Hypothesis:
    if rival is None:
        return fit
    fit, rival = (settle(each, tick, settings.TRIAL_ROUNDS, updates) for each in (fit, rival))
    return converge(rival, tick, updates=updates) if better(fit, rival) is rival else fit


def _pull_of(fit: Hypothesis, changes: Array) -> tuple[Array, Array]:
    """(n,) each site's best-fitting amount of a (k, k) change of the PSF, and its inverse variance."""
    spline = Spline.of(fit.model.psf)
    values = spline.values_of(fit.model.psf)
    basis = spline.basis(table_axis(spline.reach, COARSE_BITS))
    table = tabulated(basis, np.broadcast_to(changes, values.shape), basis)
    # A wider PSF is also lower. Project out the PSF itself, so that the change is independent of the
    # brightness.
    weights = 1 / (np.median(fit.read_variance) + fit.slope * fit.typical * fit.tables.coarse.clip(0))
    table -= fit.tables.coarse * np.float32(
        np.sum(table * weights * fit.tables.coarse) / np.sum(weights * fit.tables.coarse_squares)
    )
    gradient = (fit.counts * fit.pulls_on(fit.matrix_of(table))).sum(0)
    information = (
        fit.matrix_of(table**2).project(fit.lit_weights) * fit.brightness**2 * telling_frames(fit) + 1e-9
    )
    return gradient / information, information


def _field_terms(fit: Hypothesis) -> Array:
    """(n, terms) a quadratic over the field, orthonormal over the atoms. A line of sites has fewer terms."""
    u, v = field_points(fit.sites).T
    weights = np.sqrt(fit.atoms_seen / fit.atoms_seen.sum())[:, None]
    known, terms = fit.priors.psf_mixing[site_variants(fit)], np.c_[u, v, u * u, u * v, v * v]
    terms -= known @ np.linalg.lstsq(known * weights, terms * weights)[0]
    _, strengths, turn = np.linalg.svd(terms * weights, full_matrices=False)
    distinct = strengths > max(settings.DISTINCT_TERM * strengths[0], 1e-9)
    orthonormal = (terms @ turn.T)[:, distinct] / strengths[distinct]
    return np.asarray(orthonormal.clip(-settings.FURTHEST_TERM, settings.FURTHEST_TERM))


def _with_cost(fit: Hypothesis, name: str, nats: float) -> Hypothesis:
    return fit.but(priors=fit.priors.with_part(name, Gaussian.price(nats)))


def with_two_kinds(fit: Hypothesis) -> Hypothesis | None:
    """A proposal, if the sites' widths have two levels that no smooth variation explains."""
    busy = fit.atoms_seen >= settings.ATOMS_PER_SITE
    if busy.sum() < settings.SITES_FOR_KINDS or len(fit.priors.psf_mixing) > 1:
        return None
    spline = Spline.of(fit.model.psf)
    (values,) = spline.values_of(fit.model.psf)
    widths, information = _pull_of(fit, spline.widening(values))
    (gap,), (share,), (scatter,) = two_levels(widths[busy, None])
    lower = widths[busy].mean() - share * gap
    wide = widths > lower + gap / 2
    smooth = np.c_[np.ones(len(widths)), _field_terms(fit)][
        :, : max(1, busy.sum() // settings.SITES_PER_MODE)
    ]
    rivals = lower + gap * wide, smooth @ np.linalg.lstsq(smooth[busy], widths[busy])[0]
    by_kinds, by_field = (np.sum((information * (widths - each) ** 2)[busy]) / 2 for each in rivals)
    least_gap = max(np.log(settings.DISTINCT_KINDS), settings.BY_CHANCE * scatter)
    distinct = gap > least_gap and by_kinds < by_field
    if not distinct or min(share, 1 - share) < settings.RARER_KIND:
        return None
    variants = np.array([_widened(spline, values, each) for each in np.clip([lower, lower + gap], -0.5, 0.5)])
    kinds = Kinds(site_kind=wide.astype(int), hwhm=np.full(2, fit.hwhm))
    rival = fit.with_model(psf=spline.to_psf(variants, kinds.site_kind), kinds=kinds)
    rival = rival.but(priors=fit.priors.but(psf_mixing=np.c_[np.ones(2), 2 * (np.arange(2) - wide.mean())]))
    rival = _with_cost(with_psf(rival, spline, variants), "kinds", needed() + np.log(2) * len(widths))
    return _with_new_modes(rival)


def _widened(spline: Spline, values: Array, logarithm: float) -> Array:
    """The PSF's values, widened by the factor exp(`logarithm`) and lowered by the same factor."""
    basis = spline.basis(spline.knots * np.exp(-logarithm))
    return np.asarray(basis @ values @ basis.T * np.exp(-logarithm))


def _with_new_modes(fit: Hypothesis) -> Hypothesis:
    """Give a PSF with new, unfitted modes a prohibitive cost, so that its first update is accepted."""
    return _with_cost(fit, "psf", 1e12)


def with_field_variation(fit: Hypothesis) -> Hypothesis | None:
    """Propose a PSF that varies quadratically over the field, if its width, astigmatism or coma do."""
    terms = _field_terms(fit) if len(fit.sites) > settings.SITES_PER_MODE else np.zeros((len(fit.sites), 0))
    enough = np.count_nonzero(fit.atoms_seen) >= settings.SITES_PER_MODE * (1 + terms.shape[1])
    if not (terms.shape[1] and enough and _varies(fit, terms)):
        return None
    psf, variant = fit.model.psf, site_variants(fit)
    # Sites of one kind that lie close together share a variant.
    patch = group(np.c_[field_points(fit.sites), 10 * variant], MAX_VARIANTS // 2)[0]
    members = np.eye(patch.max() + 1)[patch]
    mixing = members.T @ np.c_[fit.priors.psf_mixing[variant], terms] / members.sum(0)[:, None]
    varied = psf.replace(variants=variant_samples(psf)[variant[members.argmax(0)]], site_variant=patch)
    rival = fit.with_model(psf=varied).but(priors=fit.priors.but(psf_mixing=mixing))
    return _with_new_modes(
        _with_cost(rival, "field", needed() + settings.LEAST_VARIATION * fit.atoms_seen.sum())
    )


def _varies(fit: Hypothesis, terms: Array) -> bool:
    """Whether the lowest aberrations have a trend over the field: a quick test before the slow full fit."""
    spline = Spline.of(fit.model.psf)
    values = spline.values_of(fit.model.psf).mean(0)
    down, across = np.moveaxis(spline.grid, -1, 0) / fit.hwhm
    flank = values * (down**2 + across**2 - 2 / np.log(2))
    aberrations = (
        spline.widening(values),
        values * down * across,
        values * (down**2 - across**2),
        flank * down,
        flank * across,
    )
    gain = 0.0
    for change in aberrations:
        amounts, information = _pull_of(fit, change)
        root = np.sqrt(information)
        design = terms * root[:, None]
        gain += 0.5 * np.square(design @ np.linalg.lstsq(design, amounts * root)[0]).sum()
    return bool(
        gain
        > settings.COEFFICIENT_COST * len(aberrations) * terms.shape[1] / 2
        + settings.LEAST_VARIATION * fit.atoms_seen.sum()
    )
