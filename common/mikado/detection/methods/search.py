"""The method `refined` for crowded sites: rerun mikado on noisy copies of the frame.

Wherever a copy finds a patch of labels that fits the real frame better, that patch is kept.
"""

import numpy as np
from scipy import sparse, special

from mikado.arrays import Array
from mikado.cache import cached
from mikado.contract.result import Estimate
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.image import pixels
from mikado.detection.methods import search_kernels
from mikado.kernels import stamp_table
from mikado.kernels.lanes import WIDTH, aligned_zeros
from mikado.model.matrix import index_arrays

DEFAULT_EFFORT = 3
_STEPS, _SWEEPS = 18, 4
_NOISE = 0.56  # of the real noise on the data and on an atom's brightness
_SETTLING_SWEEPS, _LAST_SWEEPS, _FUSING_PASSES = 5, 1, 4
_TEMPERATURE = 1.15  # softens the odds, since a site has more alternatives than the best one found
_ROUNDS_A_PROBLEM = 3  # so many rounds share their weights and their random numbers
_AMBIGUOUS = 0.002  # the first round searches only around sites with a higher chance of a wrong label
_CLOSE_RIVAL = 6.0  # nats. Later rounds search only around sites with an alternative as close as this.


class Search:
    """The noise is seeded and the work is not timed, so the same frame always gets the same answer."""

    def __init__(self, fitter: FrameFitter, effort: int | None, threshold: float | None) -> None:
        self._canvas, self._operators, self._labeller = (
            fitter.canvas,
            fitter.solver.operators,
            fitter.labeller,
        )
        self._rounds, self._threshold = effort or DEFAULT_EFFORT, threshold
        name = f"search-{self._canvas.shape}"
        self._pattern = cached(self._canvas.calibration, name, self._build_pattern)
        count = len(self._operators.mean)
        self._runs = search_kernels.Runs(*(aligned_zeros(count, WIDTH) for _ in search_kernels.Runs._fields))
        self._live = np.empty(count, np.uint32)
        links = np.float32(self._pattern["source"] >= 0), self._pattern["others"], self._pattern["starts"]
        self._neighbours = sparse.csr_array(links, (count, count), copy=True)
        self._counts = self._neighbours.sum(1).clip(1)
        starts, lengths = self._pattern["starts"], np.diff(self._pattern["starts"])
        rank = np.arange(starts[-1]) - starts[:-1].repeat(lengths)  # in a row, whose strongest come first
        touches = np.float32(rank < self._pattern["touching"].repeat(lengths))
        self._touching = sparse.csr_array((touches, *links[1:]), (count, count), copy=True)
        self._touching.eliminate_zeros()
        self._first_noises = self._noises(0)

    def __call__(self, fit: FrameFit) -> Estimate:
        runs, order, mean = self._runs, self._pattern["order"], self._operators.mean * np.float32(fit.scale)
        best, gaps = self._labeller.lit / mean, np.full(len(mean), np.inf, np.float32)
        for number in range(self._rounds):
            turn = number % _ROUNDS_A_PROBLEM
            if turn == 0:
                problem = self._linearize(fit, best, mean)
                noises = self._noises(number) if number else self._first_noises
                # With more effort, search all the sites, to find the few errors of which mikado was sure.
                chance = fit.estimate.probability
                searched = self._around((np.minimum(chance, 1 - chance) > _AMBIGUOUS) | (number > 0))
                deviations = self._deviations(problem, mean, searched)
            elif not searched.any():
                continue
            search_kernels.begin(problem, runs, noises[turn], deviations, best, searched)
            search_kernels.explore(problem, runs, order[searched[order]], self._live, _STEPS, _SWEEPS)
            runs.x[:, 0] = best
            # Once all sites have settled on a problem, only those near a search move again.
            moving = order[self._around(searched)[order]] if turn else order
            np.minimum(gaps, self._fuse(problem, moving), out=gaps)
            best, searched = runs.x[:, 0].copy(), self._around(gaps < _CLOSE_RIVAL)
        search_kernels.settle(problem, runs, order, _LAST_SWEEPS)
        best = runs.x[:, 0].copy()
        occupied, freedom = best > 0, self._operators.crowded_freedom
        score = best + (runs.conditional[:, 0] / problem.diagonal - best) / freedom
        alone = _single_flip_gaps(problem, score, occupied, freedom)
        right = special.expit(np.minimum(gaps, alone) / _TEMPERATURE).clip(0.501)
        brightness, probability = score * mean, np.where(occupied, right, 1 - right)
        self._labeller.temper(brightness, fit.scale, occupied, probability)
        if self._threshold is not None:
            occupied = score > self._threshold
            probability = np.where(occupied, probability.clip(0.501), probability.clip(None, 0.499))
        return Estimate(occupied, brightness, probability, fit.estimate.threshold)

    def _around(self, chosen: Array) -> Array:
        """(n,) bool: the chosen sites, and those that touch one."""
        return np.asarray(chosen | (self._touching @ chosen > 0))

    def _fuse(self, problem: search_kernels.Problem, moving: Array) -> Array:
        """Copy the best patches of all runs into the first.

        Returns each site's energy gap to its best alternative.
        """
        gaps = np.empty(len(problem.data), np.float32)
        search_kernels.settle(problem, self._runs, moving, _SETTLING_SWEEPS)
        for _ in range(_FUSING_PASSES):
            if not search_kernels.fuse(problem, self._runs, gaps):
                break
            search_kernels.settle(problem, self._runs, moving, _SETTLING_SWEEPS)
        return gaps

    def _linearize(self, fit: FrameFit, best: Array, mean: Array) -> search_kernels.Problem:
        """The problem under the paper's weights for the best fit so far."""
        canvas, planes, pattern, operators = self._canvas, self._canvas.planes, self._pattern, self._operators
        light, softening = best * mean, 0.1 * planes.level
        canvas.render(fit.used, light)
        pull = np.empty_like(best)
        pixels.reweight(planes, softening)
        canvas.project(fit.used, planes.work, pull)
        pixels.paper_weights(planes, softening)
        upper = stamp_table.gram(
            canvas.table, *fit.used, planes.work, pattern["upper_starts"], pattern["upper"]
        )
        diagonal = (upper[pattern["upper_starts"][:-1]] * mean**2).clip(1e-3)
        values = np.empty(len(pattern["others"]), np.float32)
        data = pull * mean + diagonal * best
        search_kernels.fill_rows(
            upper, pattern["source"], pattern["starts"], pattern["others"], mean, best, values, data
        )
        filled, contrast = best > 0, operators.crowded_freedom * diagonal
        lean = self._local_odds(filled) + _skew_odds(contrast[filled], mean[filled], planes.excess)
        # The first term is the Occam factor of a filled site's free brightness.
        cost = 0.5 * np.log1p(contrast * operators.filled_variance) - lean
        rows = pattern["starts"], pattern["others"], values, pattern["touching"]
        return search_kernels.Problem(*rows, diagonal, data, cost, 1 / operators.filled_variance)

    def _local_odds(self, filled: Array) -> Array:
        """Log odds from each site's neighbours, as far as their filling varies more than by chance."""
        if self._canvas.calibration.fixed_prior:
            return np.zeros(len(filled), np.float32)
        counts, overall = self._counts, (filled.sum() + 5) / (len(filled) + 10)
        unusual = self._neighbours @ filled.astype(np.float32) / counts - overall
        chance = np.mean(overall * (1 - overall) / counts)
        trust = max(1 - chance / max(np.mean(unusual**2), 1e-9), 0)
        return np.asarray(special.logit((overall + trust * unusual).clip(0.015, 0.985)), np.float32)

    def _deviations(self, problem: search_kernels.Problem, mean: Array, searched: Array) -> Array:
        """(n,) the real noise on each site's data.

        One weight serves all the sites, since the noise of neighbours has to cancel as their images do.
        """
        unweighted = self._operators.diagonal * mean**2
        weight = (problem.diagonal @ searched + 1e-9) / (unweighted @ searched + 1e-9)
        return np.asarray(np.sqrt(weight * unweighted), np.float32)

    def _noises(self, number: int) -> list[Array]:
        """For each turn of the problem with this number, (2, n, 16) each run's noise.

        The first is on the data, in units of its real noise, and the second on the atoms' brightness. Noise
        only serves to propose labels, so it need not follow a frame's own weights and shift.
        """
        canvas, random = self._canvas, np.random.default_rng(number)
        weight, projected = canvas.planes.weight, np.empty((WIDTH, len(self._live)), np.float32)
        for lane in projected:
            canvas.project((0, 0), np.sqrt(weight) * random.standard_normal(len(weight), np.float32), lane)
        on_data = (projected / np.sqrt(self._operators.diagonal)).T
        on_atoms = self._operators.variance**0.5 * random.standard_normal(on_data.shape)
        noises = (_NOISE * np.array([on_data, on_atoms])).astype(np.float32, order="C")
        # Each turn gets new noise of the same distribution: as it is, negated, and mixed between the runs.
        return [noises, -noises, (noises - np.roll(noises, 1, -1)) * np.float32(0.5**0.5)]

    def _build_pattern(self) -> dict[str, Array]:
        """Which entries of G there are: its upper triangle to compute, and padded rows to sweep over."""
        matrix = self._canvas.gram(self._operators.tolerance)
        upper = sparse.triu(matrix, format="csr")
        upper.sort_indices()
        upper_starts, upper_others = index_arrays(upper)
        entries = upper.tocoo()
        source = np.flatnonzero(entries.row != entries.col)
        ends = entries.row[source], entries.col[source]
        rows, columns, source = np.concatenate(ends), np.concatenate(ends[::-1]), np.tile(source, 2)
        strength = entries.data[source] / np.sqrt(matrix.diagonal()[rows] * matrix.diagonal()[columns])
        count = matrix.shape[0]
        lengths = np.bincount(rows, minlength=count)
        padding = -lengths % search_kernels.UNROLL
        ranked = np.lexsort((-strength, rows))
        places = np.arange(len(rows)) + np.repeat(np.cumsum(padding) - padding, lengths)
        starts = np.append(0, np.cumsum(lengths + padding))
        others, sources = np.zeros(starts[-1], np.uint32), np.full(starts[-1], -1, np.int32)
        others[places], sources[places] = columns[ranked], source[ranked]
        # On a square lattice these are the eight nearest neighbours.
        touching = np.bincount(rows[strength > 0.8 * self._operators.overlap**2], minlength=count)
        # Consecutive updates should not wait for each other, yet find their neighbours in the cache.
        order = np.lexsort((np.arange(count) % 2, np.arange(count) // 16))
        whole = {"starts": starts, "touching": touching, "order": order}
        return {name: array.astype(np.uint32) for name, array in whole.items()} | {
            "others": others,
            "source": sources,
            "upper_starts": upper_starts,
            "upper": upper_others,
        }


def _skew_odds(contrast: Array, mean: Array, excess: float) -> float:
    """Log odds for an atom that fixed weights leave out, since it brings its own shot noise.

    The next term of the Poisson log-likelihood ratio is `contrast` (an atom's squared signal-to-noise ratio)
    times the relative rise of the variance under it, over 12. All sites get the median value, or moving an
    atom to another site would seem to be a gain.
    """
    rise = np.minimum(4 / 3 * excess * contrast / mean, 1)  # for a Gaussian spot; beyond 1 the series fails
    return float(np.median(contrast * rise / 12)) if len(mean) else 0.0


def _single_flip_gaps(
    problem: search_kernels.Problem, score: Array, occupied: Array, freedom: float
) -> Array:
    """The energy of changing each site's label alone, while its neighbours' brightnesses adapt."""
    variance = 1 / (freedom * problem.diagonal)
    filled = (score.clip(None, 1) - 1) ** 2 / (variance + 1 / problem.stiffness)
    filling = 0.5 * (filled - score * np.abs(score) / variance) + problem.cost
    return np.asarray(np.where(occupied, -filling, filling))
