"""All that the fast solver needs and that does not depend on the frame, built once and cached."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mikado.arrays import Array
from mikado.cache import cached
from mikado.calibration import Calibration
from mikado.detection.image.canvas import Canvas
from mikado.detection.paper import crout
from mikado.detection.solver import couplings, regions
from mikado.kernels import stamp_table
from mikado.model.clusters import Clusters
from mikado.model.lattice import Grid
from mikado.model.matrix import overlaps

_LEAST_SPREAD = 0.03  # no model is better than this, whatever the atoms do


@dataclass(frozen=True)
class Operators:
    """Arrays are float32 and in site order."""

    couplings: couplings.Couplings
    factors: crout.Factors  # of the first step's matrix
    mean: Array  # μ in photoelectrons, as tracking has it
    calibrated_mean: Array
    diagonal: Array  # of G
    floor: Array  # pixel variance with no atoms, averaged as the site's projection sees it
    half_lit: Array  # G μ / 2
    regions: Array  # a number shared by about a hundred neighbouring sites
    lone: Array  # bool: the sites that are decided by themselves
    large: Array  # bool: the sites of large clusters. The others are those of small ones.
    variance: float  # (σ / μ)²
    filled_variance: (
        float  # of a filled site's amplitude around 1, which is more if it may hold several atoms
    )
    tolerance: float  # the weakest coupling kept, relative to the diagonal
    overlap: float  # the largest coupling, relative to the diagonal
    lone_overlap: float  # the same among the couplings of lone sites
    softest: float  # the smallest eigenvalue of the first step's matrix, relative to the diagonal
    freedom: float  # the share of the diagonal that is left when the filled neighbours' brightness is free
    crowded_freedom: float  # the same at the crowded sites

    @property
    def neighbours_light(self) -> float:
        """Photoelectrons a pixel that other sites cast on a typical one, at half filling."""
        return self.neighbours_light_at(slice(None))

    def neighbours_light_at(self, sites: Array | slice) -> float:
        return max(float(np.median((self.half_lit - self.diagonal * self.mean / 2)[sites])), 0.0)

    @classmethod
    def of(cls, canvas: Canvas, grid: Grid | None) -> "Operators":
        stored = cached(canvas.calibration, f"operators-{canvas.shape}", lambda: _build(canvas, grid))
        values: dict[str, Any] = {
            name: array.item() if array.ndim == 0 else array for name, array in stored.items()
        }
        layout = couplings.Couplings(
            **{name: values.pop(f"G.{name}") for name in couplings.Couplings._fields}
        )
        factors = crout.Factors(**{name: values.pop(f"LU.{name}") for name in crout.Factors._fields})
        return cls(layout, factors, canvas.site_light, **values)


def _build(canvas: Canvas, grid: Grid | None) -> dict[str, Array]:
    calibration, planes = canvas.calibration, canvas.planes
    mean, variance = calibration.site_brightness, max(calibration.signal.spread, _LEAST_SPREAD) ** 2
    unknown = 0.25 + variance / 2
    # Dropped couplings have to stay small beside the prior, or the matrix may lose its definiteness.
    dimmest_prior = (planes.typical + 2 * planes.level) / (unknown * mean.max() ** 2 * canvas.concentration)
    tolerance = float(np.clip(0.2 * dimmest_prior, 1e-4, 2e-3))
    matrix = canvas.gram(tolerance)
    diagonal = matrix.diagonal()

    own = np.arange(len(mean) + 1, dtype=np.uint32)
    weighted_floor = planes.weight * np.float32(planes.typical + planes.level * (1 - planes.weight))
    floor = (stamp_table.gram(canvas.table, 0, 0, weighted_floor, own, own[:-1]) / diagonal).clip(1e-3)
    half_lit = matrix @ (mean / 2)
    noise = floor + planes.excess * half_lit.clip(0)
    first = matrix + sparse.diags_array(noise / (unknown * mean**2))
    factors = crout.factorize(first, 3e-3, dtype=np.float32)
    relative = overlaps(matrix)
    lone, large = _crowding(calibration, Clusters.of(matrix))
    several = calibration.occupation
    filled_variance = variance + (several.chances @ (several.numbers - 1.0) ** 2 if several else 0.0)
    stiffness = noise / (variance * mean**2 * diagonal)
    freedom = _freedom(relative, stiffness, np.arange(len(mean)))
    mixed = lone.any() and not lone.all()

    per_site = {"calibrated_mean": mean, "diagonal": diagonal, "floor": floor, "half_lit": half_lit}
    values = {
        **{f"G.{name}": value for name, value in couplings.lay_out(matrix, grid)._asdict().items()},
        **{f"LU.{name}": value for name, value in factors._asdict().items()},
        **{name: array.astype(np.float32) for name, array in per_site.items()},
        "regions": regions.divide(calibration.sites),
        "lone": lone,
        "large": large,
        "variance": variance,
        "filled_variance": filled_variance,
        "lone_overlap": float(relative[np.flatnonzero(lone)].data.max(initial=0)),
        "tolerance": tolerance,
        "overlap": float(relative.data.max(initial=0)),
        "softest": _softest(factors, diagonal),
        "freedom": freedom,
        "crowded_freedom": _freedom(relative, stiffness, np.flatnonzero(~lone)) if mixed else freedom,
    }
    return {name: np.asarray(value) for name, value in values.items()}


def _crowding(calibration: Calibration, clusters: Clusters) -> tuple[Array, Array]:
    """Which sites are decided alone, and which by mikado, as those of a large cluster."""
    if calibration.fit is None:
        # A typed calibration may have a wrong background. The likelihood then makes several times mikado's
        # errors.
        return clusters.lone, clusters.crowded
    if calibration.fit.clusters is None and clusters.crowded.any():
        # This fit has measured its decision and its errors with mikado at every site.
        return np.zeros_like(clusters.lone), np.ones_like(clusters.lone)
    return clusters.lone, clusters.large


def _softest(factors: crout.Factors, diagonal: Array) -> float:
    """The smallest eigenvalue of the factorized matrix, relative to the diagonal, by inverse iteration."""
    x = np.random.default_rng(0).standard_normal(len(diagonal)).astype(np.float32)
    for _ in range(6):
        x *= diagonal / np.linalg.norm(x)
        crout.solve(*factors, x)
    return float(1 / np.linalg.norm(x))


def _freedom(relative: sparse.csr_array, stiffness: Array, sites: Array) -> float:
    """The mean Schur complement of one of these sites, against a random half of its neighbours."""
    random, shares = np.random.default_rng(0), []
    for site in sites[random.integers(len(sites), size=100)]:
        row = slice(*relative.indptr[site : site + 2])
        near, coupling = relative.indices[row], relative.data[row]
        filled = (np.abs(coupling) > 0.01) & (random.random(len(near)) < 0.5)
        near, coupling = near[filled], coupling[filled]
        block = np.diag(1.0 + stiffness[near])
        if len(near) > 1:
            block += relative[near.repeat(len(near)), np.tile(near, len(near))].reshape(block.shape)
        shares.append(1 - coupling @ np.linalg.solve(block, coupling))
    return float(np.clip(np.mean(shares), 0.05, 1))
