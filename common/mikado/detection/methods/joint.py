"""Crowded sites, decided together by the likelihood of each of their labellings.

A group is a small cluster, or a site of a large cluster with its least certain neighbours. For each labelling
of the group, the amplitudes of its atoms and of those around it are integrated out by Laplace's method: the
paper's Eq. (6) gives their best values, and the camera's true statistics give the likelihood there.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mikado.arrays import Array
from mikado.cache import cached
from mikado.contract.result import Estimate
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.image.canvas import Phases
from mikado.detection.image.pixels import Planes
from mikado.detection.methods.density import Density, draw_expected, find_reading, log_density
from mikado.detection.solver import regions
from mikado.detection.solver.fast import APART
from mikado.kernels.compiled import in_place, inline, kernel
from mikado.kernels.stamp_table import StampTable, place
from mikado.model.clusters import LARGEST_SMALL, Clusters
from mikado.model.matrix import overlaps

_SURE = 1e-3  # chance of error, below which a label stands as it is
_MOST_NEAR = 8  # neighbours that may adapt: on a square lattice, the first two rings
_LEAST_CHANCE = 0.02  # of a hole or of an atom, however full or empty the array is
_NONE = -1


class Neighbours(NamedTuple):
    """Of each crowded site: the rest of its cluster if that is small, then those that it overlaps most."""

    sites: Array  # (n, _MOST_NEAR), filled up with _NONE
    overlaps: Array  # (n, _MOST_NEAR)
    partners: Array  # (n,) how many are of its small cluster


class Image(NamedTuple):
    """The frame on the canvas, with a model image of the light `lit`."""

    table: StampTable
    shift: Phases
    planes: Planes
    background: Array
    lit: Array
    mean: Array  # an atom's light at each site, in this frame


class Patch(NamedTuple):
    """Room for the pixels of one group."""

    atoms: Array  # (sites, pixels) the light of an atom at each of the group's sites and neighbours
    rest: Array  # the light from everything else
    excess: Array  # the reading, less `rest`
    weight: Array  # the inverse variance, with the group's sites half filled
    line: Array  # with `part`, the reading's place in the table of densities
    part: Array
    light: Array


class Joint:
    """Computes the marginal probabilities of those `chosen` sites whose labels are uncertain."""

    def __init__(self, fitter: FrameFitter, chosen: Array) -> None:
        self._fitter, self._chosen, self._density = fitter, chosen, Density.of(fitter)
        canvas, operators = fitter.canvas, fitter.solver.operators
        stored = cached(canvas.calibration, f"neighbours-{canvas.shape}", lambda: _neighbours(fitter))
        self._neighbours = Neighbours(**stored)
        # The sites around a group may change their labels too, unless it is a whole cluster.
        self._passes = 2 if (chosen & operators.large).any() else 1
        fit = canvas.calibration.fit
        self._usual_filling = float(fit.filling[chosen].mean()) if fit else 0.5
        self._members = regions.Members.of(operators.regions, chosen)
        pixels = LARGEST_SMALL * canvas.matrix.side**2
        rest, excess, weight, part, light = np.zeros((5, pixels), np.float32)
        atoms = np.zeros((1 + _MOST_NEAR, pixels), np.float32)
        self._patch = Patch(atoms, rest, excess, weight, np.zeros(pixels, np.int32), part, light)
        blank = fitter.fit_simulated()  # loads the kernels before a frame needs them
        self._weigh(blank, np.zeros(0, np.intp), blank.estimate.probability)

    def __call__(self, fit: FrameFit) -> Estimate:
        probability = fit.estimate.probability
        for _ in range(self._passes):
            doubtful = np.flatnonzero((probability > _SURE) & (probability < 1 - _SURE) & self._chosen)
            if len(doubtful):
                probability = self._weigh(fit, doubtful, probability)
        occupied = np.where(self._chosen, probability > 0.5, fit.estimate.occupied)
        return fit.estimate._replace(occupied=occupied, probability=probability)

    def _weigh(self, fit: FrameFit, doubtful: Array, probability: Array) -> Array:
        fitter, canvas, operators = self._fitter, self._fitter.canvas, self._fitter.solver.operators
        filling = regions.fillings(self._members, probability, self._usual_filling)
        if canvas.calibration.fixed_prior:
            filling[:] = 0.5
        prior = filling.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)[operators.regions]
        lit, mean = draw_expected(fitter, fit, probability, _SURE), operators.mean * np.float32(fit.scale)
        image = Image(canvas.table, fit.used, canvas.planes, fitter.exposure.background, lit, mean)
        variance = operators.filled_variance
        return _marginals(
            image, self._density, self._neighbours, self._patch, doubtful, probability, prior, variance
        )


def _neighbours(fitter: FrameFitter) -> dict[str, Array]:
    operators = fitter.solver.operators
    gram = fitter.canvas.gram(operators.tolerance)
    overlap, clusters = overlaps(gram), Clusters.of(gram)
    small = np.flatnonzero(clusters.small)
    belongs = sparse.csr_array((np.ones(len(small)), (small, clusters.number[small])), gram.shape)
    # An overlap is under 1, so this puts the sites of the same small cluster first.
    rank = sparse.coo_array(overlap * (overlap > APART) + belongs @ belongs.T)
    kept = (rank.row != rank.col) & ~operators.lone[rank.row] & (rank.data > 0)
    order = np.lexsort((-rank.data[kept], rank.row[kept]))
    rows, columns, values = (each[kept][order] for each in (rank.row, rank.col, rank.data))
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    near = places < _MOST_NEAR
    sites = np.full((gram.shape[0], _MOST_NEAR), _NONE, np.int32)
    sites[rows[near], places[near]] = columns[near]
    strengths = np.zeros(sites.shape, np.float32)
    strengths[rows[near], places[near]] = values[near] % 1
    return {"sites": sites, "overlaps": strengths, "partners": (clusters.size - 1) * clusters.small}


@kernel
def _marginals(
    image: Image,
    density: Density,
    neighbours: Neighbours,
    patch: Patch,
    doubtful: Array,
    probability: Array,
    prior: Array,
    variance: float,
) -> Array:
    """New probabilities. `prior` is each site's chance of an atom, and `variance` that of an amplitude."""
    result, done = probability.copy(), np.zeros(len(probability), np.bool_)
    for site in doubtful:
        if done[site]:
            continue
        sites, size = _group(neighbours, site, probability)
        pixels = _gather(image, density, sites, size, patch)
        chances = _weigh_labellings(image, density, patch, pixels, sites, size, probability, prior, variance)
        for k in range(1 + neighbours.partners[site]):
            filled = 0.0
            for labelling in range(len(chances)):
                filled += chances[labelling] * (labelling >> k & 1)
            result[sites[k]], done[sites[k]] = min(filled, 1 - 1e-7), True
    return result


@kernel
def _group(neighbours: Neighbours, site: int, probability: Array) -> tuple[Array, int]:
    """The site and those neighbours that may be lit, with the group first; and the size of the group."""
    urgency = np.zeros(_MOST_NEAR)
    sites, count, size = np.empty(1 + _MOST_NEAR, np.int64), 1, 1
    sites[0] = site
    for k in range(_MOST_NEAR):
        other = neighbours.sites[site, k]
        if k < neighbours.partners[site]:
            urgency[k] = np.inf
        elif other == _NONE or probability[other] <= _SURE:
            urgency[k] = -1
        elif not neighbours.partners[site] and probability[other] < 1 - _SURE:
            urgency[k] = min(probability[other], 1 - probability[other]) * neighbours.overlaps[site, k] ** 2
    while urgency.max() >= 0:
        k = int(urgency.argmax())
        size += urgency[k] > 0 and size < LARGEST_SMALL
        sites[count], urgency[k] = neighbours.sites[site, k], -1
        count += 1
    return sites[:count], size


@kernel
def _gather(image: Image, density: Density, sites: Array, size: int, patch: Patch) -> int:
    """Fill the patch with the pixels that the group's sites light, and return their number."""
    values, spots, bits, pitch = image.table
    planes, side, count = image.planes, values.shape[1], 0
    tops, lefts, entries = np.empty((3, len(sites)), np.int64)
    for k in range(len(sites)):
        corner, entries[k] = place(spots, sites[k], image.shift[0], image.shift[1], bits, pitch)
        tops[k], lefts[k] = corner // pitch, corner % pitch
    for own in range(size):
        for row in range(tops[own], tops[own] + side):
            for column in range(lefts[own], lefts[own] + side):
                at = row * pitch + column
                if values[entries[own], row - tops[own], column - lefts[own]] < density.faintest:
                    continue
                wanted = planes.weight[at] > 0
                for k in range(own):  # each pixel is taken once
                    wanted &= _share(values, entries[k], row - tops[k], column - lefts[k]) < density.faintest
                if not wanted:
                    continue
                rest, expected = image.background[at] + planes.model[at], planes.model[at]
                for k in range(len(sites)):
                    share = _share(values, entries[k], row - tops[k], column - lefts[k])
                    patch.atoms[k, count] = share * image.mean[sites[k]]
                    rest -= share * image.lit[sites[k]]
                    if k < size:
                        expected += share * (image.mean[sites[k]] / 2 - image.lit[sites[k]])
                reading = planes.light[at] / planes.weight[at] + image.background[at]
                floor = (planes.typical + planes.level) / planes.weight[at] - planes.level
                patch.excess[count] = reading - rest
                patch.weight[count] = 1 / (floor + planes.excess * max(expected, 0))
                # A fitted background below zero really is an error in the offset.
                patch.rest[count] = max(rest, 0)
                patch.line[count], patch.part[count] = find_reading(density, at, reading - min(rest, 0))
                count += 1
    return count


@inline
def _share(values: Array, entry: int, row: int, column: int) -> float:
    side = values.shape[1]
    inside = 0 <= row < side and 0 <= column < side
    return values[entry, row, column] if inside else np.float32(0)  # type: ignore[return-value]


@kernel
def _weigh_labellings(
    image: Image,
    density: Density,
    patch: Patch,
    pixels: int,
    sites: Array,
    size: int,
    probability: Array,
    prior: Array,
    variance: float,
) -> Array:
    """(2 ** size,) the posterior of each labelling. Site k of the group is bit k of its number."""
    count = len(sites)
    gram, data = np.empty((count, count)), np.empty(count)
    _normal_equations(patch, pixels, gram, data)
    mean, deviation, amplitudes = np.empty((3, count))
    for k in range(size, count):  # the paper's Eqs. (7) and (8)
        chance = probability[sites[k]]
        mean[k] = image.lit[sites[k]] / image.mean[sites[k]]
        deviation[k] = np.sqrt(chance * (1 - chance) + chance * variance)
    logs, factor = np.zeros(1 << size), np.empty((count, count))
    for labelling in range(len(logs)):
        for k in range(size):
            filled = labelling >> k & 1
            mean[k], deviation[k] = filled, filled * np.sqrt(variance)
            logs[labelling] += np.log(prior[sites[k]] if filled else 1 - prior[sites[k]])
        logs[labelling] += _best_amplitudes(gram, data, mean, deviation, factor, amplitudes)
        logs[labelling] += _log_likelihood(density, patch, pixels, amplitudes)
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()  # type: ignore[no-any-return]


@in_place
def _normal_equations(patch: Patch, pixels: int, gram: Array, data: Array) -> None:
    """Mᵀ Σn⁻¹ M and Mᵀ Σn⁻¹ y, in units of an atom."""
    for i in range(len(data)):
        total = np.float32(0)
        for pixel in range(pixels):
            total += patch.atoms[i, pixel] * patch.weight[pixel] * patch.excess[pixel]
        data[i] = total
        for j in range(i + 1):
            total = np.float32(0)
            for pixel in range(pixels):
                total += patch.atoms[i, pixel] * patch.weight[pixel] * patch.atoms[j, pixel]
            gram[i, j] = gram[j, i] = total


@in_place
def _best_amplitudes(
    gram: Array, data: Array, mean: Array, deviation: Array, factor: Array, amplitudes: Array
) -> float:
    """Solve Eq. (6) for `amplitudes`. Returns the log of their prior there, times the posterior's volume.

    The unknowns are in standard deviations from the prior's mean, so an empty site needs no case of its own.
    """
    count, log_weight = len(data), 0.0
    for i in range(count):  # Cholesky's factor, and the forward substitution
        pull = data[i]
        for j in range(count):
            pull -= gram[i, j] * mean[j]
        pull *= deviation[i]
        for j in range(i + 1):
            entry = (i == j) + deviation[i] * gram[i, j] * deviation[j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = entry / factor[j, j]
                pull -= factor[i, j] * amplitudes[j]
            else:
                factor[i, i] = np.sqrt(max(entry, 1.0))
        amplitudes[i] = pull / factor[i, i]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            amplitudes[i] -= factor[j, i] * amplitudes[j]
        amplitudes[i] /= factor[i, i]
        log_weight -= amplitudes[i] ** 2 / 2 + np.log(factor[i, i])
    for i in range(count):
        amplitudes[i] = max(mean[i] + deviation[i] * amplitudes[i], 0.0)
    return log_weight


@in_place
def _log_likelihood(density: Density, patch: Patch, pixels: int, amplitudes: Array) -> float:
    light, table, per_light = patch.light, density.table, density.per_light
    for pixel in range(pixels):
        light[pixel] = patch.rest[pixel]
    for k in range(len(amplitudes)):
        amplitude = np.float32(amplitudes[k])
        for pixel in range(pixels):
            light[pixel] += amplitude * patch.atoms[k, pixel]
    total = 0.0
    for pixel in range(pixels):
        light[pixel] = max(light[pixel], np.float32(0))  # a measured PSF can dip below zero
        total += log_density(table, per_light, patch.line[pixel], patch.part[pixel], light[pixel])
    return total
