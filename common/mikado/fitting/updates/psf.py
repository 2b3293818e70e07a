"""The PSF: its mean shape, and the modes by which it differs between kinds of site and over the field."""

import numpy as np
from scipy import linalg

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.posterior import stepped
from mikado.fitting.priors import Gaussian
from mikado.fitting.shape import Spline, full_reach
from mikado.fitting.tables import COARSE_BITS, table_axis, tabulated, untabulated
from mikado.fitting.updates import newton
from mikado.model.psf import Kinds


def site_variants(fit: Hypothesis) -> Array:
    variant = fit.model.psf.site_variant
    return np.zeros(len(fit.sites), int) if variant is None else variant


def update_psf(fit: Hypothesis, resize: bool = True) -> Hypothesis:
    """A Gauss-Newton step of the values at the spline's knots. The stamp may `resize` to suit the width."""
    spline, mixing = Spline.of(fit.model.psf), fit.priors.psf_mixing
    size, variants = len(spline.knots), spline.values_of(fit.model.psf)
    modes = np.linalg.lstsq(mixing, variants.reshape(len(mixing), -1))[0]
    core = spline.core(modes[0].reshape(size, size))

    freedoms = [settings.PSF_FREEDOM] + [settings.KIND_FREEDOM] * (fit.model.kinds is not None)
    freedoms += [settings.FIELD_FREEDOM] * (len(modes) - len(freedoms))
    priors = {each: spline.prior(core, *each) for each in set(freedoms)}
    roots = {each: linalg.cholesky(covariance, lower=True) for each, (_, covariance) in priors.items()}
    # In these coordinates the prior is a unit Gaussian.
    whitened = modes - np.outer(np.arange(len(modes)) == 0, priors[settings.PSF_FREEDOM][0])
    whitened = np.array(
        [linalg.solve_triangular(roots[f], m, lower=True) for f, m in zip(freedoms, whitened, strict=True)]
    )

    def colour(step: Array) -> Array:
        """(variants, k, k) changes of the values."""
        steps = zip(freedoms, step.reshape(whitened.shape), strict=True)
        return np.asarray(mixing @ [roots[freedom] @ each for freedom, each in steps]).reshape(-1, size, size)

    def uncolour(by_variant: Array) -> Array:
        by_mode = zip(freedoms, mixing.T @ by_variant.reshape(len(mixing), -1), strict=True)
        return np.concatenate([each @ roots[freedom] for freedom, each in by_mode])

    basis, matrix = spline.basis(table_axis(spline.reach, COARSE_BITS)), fit.matrix_of(fit.tables.coarse)
    flat_basis, still = basis.reshape(-1, size).astype(np.float32), np.zeros((1, 2))

    def gathered(images: Array, counts: Array, shifts: Array) -> Array:
        return uncolour(flat_basis.T @ untabulated(matrix.gather(images, counts, shifts)) @ flat_basis)

    # The atoms of all sites are taken to have the same weights on their stamps, up to a factor.
    varying = len(fit.counts) * fit.counts.var(0, dtype=float)
    telling = newton.telling_frames(fit) * fit.brightness**2
    weights = untabulated(matrix.gather(fit.lit_weights[None], telling[None] / telling.sum(), still)).sum(0)
    pairs = (flat_basis[:, :, None] * flat_basis[:, None]).reshape(-1, size**2).astype(float)
    normal = (pairs.T @ weights @ pairs).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    by_site = mixing[site_variants(fit)]
    varying_by_variant = np.bincount(site_variants(fit), varying, len(mixing))
    normals = {each: root.T @ normal @ root for each, root in roots.items()}
    factors = [
        linalg.cho_factor(total * normals[freedom] + np.eye(size**2))
        for freedom, total in zip(freedoms, telling @ by_site**2, strict=True)
    ]
    mean = fit.counts.mean(0, keepdims=True)
    part = newton.Part(
        gradient=_gradient(fit, spline, uncolour) - whitened.ravel(),
        mean_image=lambda step: matrix.with_values(tabulated(basis, colour(step), basis)).render(mean[0]),
        adjoint=lambda image: gathered(image[None], mean, still),
        stiffness=lambda step: (
            step + uncolour(varying_by_variant[:, None] * (colour(step).reshape(len(mixing), -1) @ normal))
        ),
        rough_solution=lambda pull: np.concatenate(
            [linalg.cho_solve(*pair) for pair in zip(factors, pull.reshape(whitened.shape), strict=True)]
        ),
    )
    step, change = newton.solve(fit, part, fit.priors.background)
    cost = np.array(sum(np.log(factor[0].diagonal()).sum() for factor in factors))

    def step_by(share: float) -> Hypothesis:
        prior = Gaussian(whitened.ravel() + share * step, np.ones(1), cost)
        rival = fit.with_baseline(fit.baseline + share * change).but(
            priors=fit.priors.with_part("psf", prior)
        )
        return with_psf(rival, spline, variants + share * colour(step), None if resize else spline.reach)

    return stepped(fit, step_by)


def _gradient(fit: Hypothesis, spline: Spline, uncolour: newton.Linear) -> Array:
    """The log-likelihood's gradient. Unlike the curvature, it needs each atom's exact sub-pixel position."""
    phases, axis = 2**fit.tables.bits, table_axis(spline.reach, fit.tables.bits)
    basis = spline.basis(axis).reshape(axis.size, -1).astype(np.float32)
    entries = fit.matrix.gather(fit.pulls, fit.counts, fit.hidden.shifts)
    fine = entries.reshape(-1, phases, phases, *entries.shape[1:]).transpose(0, 1, 3, 2, 4)
    return uncolour(basis.T @ fine.reshape(-1, axis.size, axis.size) @ basis)


def with_psf(fit: Hypothesis, spline: Spline, variants: Array, reach: int | None = None) -> Hypothesis:
    """Set the PSF from values of any sum and centre.

    It is centred and normalised, and the sites' positions and brightness change to compensate.
    """
    site_variant, kinds = fit.model.psf.site_variant, fit.model.kinds
    shares = np.bincount(site_variants(fit), minlength=len(variants)) / len(fit.sites)
    core = spline.core(np.tensordot(shares, variants, 1))
    if kinds is not None:
        of_kind = (variants[site_variants(fit)[kinds.site_kind == kind]] for kind in range(len(kinds.hwhm)))
        widths = [spline.core(each.mean(0)).hwhm if len(each) else core.hwhm for each in of_kind]
        kinds = Kinds(site_kind=kinds.site_kind, hwhm=np.array(widths))
    if reach is None:
        wanted = full_reach(core.hwhm if kinds is None else kinds.hwhm.max())
        reach = wanted if abs(wanted - spline.reach) > 1 else spline.reach
    centred = Spline(core.hwhm, reach)
    # Beyond the old stamp nothing is known.
    down, across = (
        spline.basis(centred.knots + each) * (np.abs(centred.knots) < spline.reach + 1)[:, None]
        for each in core.centre
    )
    variants = down @ variants @ across.T
    totals = centred.totals(variants)[site_variants(fit)]
    fit = fit.with_model(psf=centred.to_psf(variants, site_variant), kinds=kinds)
    return fit.with_sites(fit.sites + core.centre).with_brightness(fit.brightness * totals)
