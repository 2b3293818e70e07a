"""Error rates from repeated images of the same atoms, with no model of the image. NumPy only.

A site is a hidden Markov chain. It starts filled with some chance. From one image to the next
its atom departs, or one arrives if it is empty. Each image misreads it independently. The counts of
the eight patterns that three images in a row can show determine all five chances.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.error_rates.patterns import FLAT_PRIOR, PatternModel
from mikado.analysis.shares import Share, ratio, score_interval, widening
from mikado.arrays import Array

FIGURES = "false_positive", "false_negative", "loss", "hopping", "error_rate", "filling"
MOST_DEVIANCE = 30.0  # past which the patterns refute the model: it leaves at most 3 degrees of freedom

_LOADING, _FALSE_POSITIVE, _FALSE_NEGATIVE, _DEPARTURE, _ARRIVAL = range(5)
_START = 0.5, 0.02, 0.02, 0.02, 0.02
_ROWS_AT_ONCE = 8192


class Rates(NamedTuple):
    """What was measured. Each share has one value per row of counts."""

    figures: dict[str, Share]
    covariance: Array  # (rows, 3, 3) of false positives, false negatives and departures
    deviance: Array  # (rows,) of the patterns from the model, in units of their scatter


class Repeats:
    """Counts of the patterns in every `length` images in a row: 3, or else 2."""

    def __init__(self, length: int, sites: int = 1) -> None:
        """With `sites` = 1 all sites are counted together."""
        self.length, self.shots = length, 0
        patterns = 2**length
        self._counts = np.zeros((sites, patterns))
        # Sums of outer products: of one site's counts in one shot, and of all sites' counts in one shot.
        self._site_products = np.zeros((sites, patterns, patterns))
        self._shot_products = np.zeros((patterns, patterns))

    def add(self, readings: Array) -> None:
        """`readings` (shots, images, sites) are 1, 0 or MASKED."""
        shots, images, sites = readings.shape
        counts = np.zeros((2**self.length, sites, shots), np.float32)
        for first in range(images - self.length + 1):
            run = readings[:, first : first + self.length].transpose(1, 2, 0)
            pattern = sum(image << place for place, image in enumerate(run[::-1]))  # negative if masked
            for code, count in enumerate(counts):
                count += (pattern == code) & (run.min(0) != MASKED)
        by_shot = counts.sum(1, dtype=float)
        self.shots += int(np.count_nonzero(by_shot.any(0)))
        self._shot_products += by_shot @ by_shot.T
        by_site = counts.reshape(len(counts), len(self._counts), -1).transpose(1, 0, 2)
        self._counts += by_site.sum(2, dtype=float)
        self._site_products += by_site @ by_site.transpose(0, 2, 1)

    def overall(self, hopping: bool) -> Rates:
        """One row for all sites. Its intervals allow for the scatter between shots."""
        counts, products = self._counts.sum(0, keepdims=True), self._site_products.sum(0, keepdims=True)
        return _estimate(counts, products, hopping, self._shot_products, self.shots)

    def by_site(self, hopping: bool) -> Rates:
        parts = [
            _estimate(self._counts[rows], self._site_products[rows], hopping)
            for first in range(0, len(self._counts), _ROWS_AT_ONCE)
            for rows in [slice(first, first + _ROWS_AT_ONCE)]
        ]
        figures = {name: Share(*np.hstack([part.figures[name] for part in parts])) for name in FIGURES}
        covariances, deviances = [part.covariance for part in parts], [part.deviance for part in parts]
        return Rates(figures, np.concatenate(covariances), np.concatenate(deviances))

    def shows_hopping(self) -> bool:
        """Whether atoms arrive on empty sites, by three standard deviations."""
        if self.length < 3:
            return False
        value, low, _ = self.overall(hopping=True).figures["hopping"]
        return bool((value > 3 * (value - low)).all() and (low > 0).all())


class _Model(PatternModel):
    """The chance of each history of a site, with each pattern of readings."""

    def __init__(self, length: int, hopping: bool) -> None:
        patterns = list(itertools.product((0, 1), repeat=length))
        histories = [each for each in patterns if hopping or sorted(each, reverse=True) == list(each)]
        # How often each chance fails to come true, and how often it does.
        events = np.zeros((2, len(histories), len(patterns), 5))
        for (h, history), (p, pattern) in itertools.product(enumerate(histories), enumerate(patterns)):
            events[history[0], h, p, _LOADING] += 1
            for atom, reading in zip(history, pattern, strict=True):
                events[atom ^ reading, h, p, _FALSE_NEGATIVE if atom else _FALSE_POSITIVE] += 1
            for before, after in itertools.pairwise(history):
                events[before ^ after, h, p, _DEPARTURE if before else _ARRIVAL] += 1
        # Two images cannot tell the two errors apart, so those share one chance.
        columns = [0, 1, 2, 3, 4] if length > 2 else [0, 1, 1, 3, 4]
        free = sorted(set(columns[: 5 if hopping else 4]))
        self.chances_of_free = np.equal.outer(free, columns).astype(float)
        self.events = events.reshape(2, -1, 5)
        super().__init__(events @ self.chances_of_free.T, np.take(_START, free))


_model = cache(_Model)


def _estimate(
    counts: Array, products: Array, hopping: bool, shot_products: Array | None = None, shots: int = 0
) -> Rates:
    """Maximum likelihood, with the sandwich estimate of its covariance, since runs of images overlap."""
    length = counts.shape[1].bit_length() - 1
    model = _model(length, hopping)
    free = model.likeliest(counts)
    total = counts.sum(1, keepdims=True)
    expected, scores = total * model.joint(free).sum(1), model.scores(free)
    inverse = model.inverse_information(free, total)

    trials = model.expected(free, counts) @ model.events.sum(0)
    combine, figure_trials = _figures_of(trials)
    combine = combine @ model.chances_of_free.T
    values = (combine @ free[..., None])[..., 0].clip(0, 1).round(11)
    influence = combine @ inverse @ scores.transpose(0, 2, 1)
    unknown = combine @ inverse
    covariance = influence @ products @ influence.transpose(0, 2, 1)
    factor = np.ones_like(values)
    if shot_products is not None and shots > 1:
        between = np.einsum("rfp,pq,rfq->rf", influence, shot_products, influence) * shots / (shots - 1)
        scatter = ratio(between, np.einsum("rff->rf", covariance))
        # What never happened shows no scatter.
        factor = widening(np.where(np.isnan(scatter) | (values * figure_trials < 1), 1, scatter), shots - 1)
    covariance *= np.sqrt(factor[:, :, None] * factor[:, None])
    covariance += FLAT_PRIOR * unknown @ unknown.transpose(0, 2, 1)

    overlap = ratio(products.sum((1, 2)), total[:, 0]).clip(None, length)  # runs that hold the same image
    independent = np.where(figure_trials >= 1, figure_trials, 0) / overlap[:, None] / factor
    shares = np.array(score_interval(values, np.einsum("rff->rf", covariance).clip(0), independent))
    figures = {name: Share(*shares[..., k]) for k, name in enumerate(FIGURES)}
    if length == 2:
        figures |= _either_error(figures)
    deviance = 2 * (counts * np.log(np.where(counts > 0, ratio(counts, expected), 1))).sum(1)
    kept = [0, 1, len(FIGURES)]
    return Rates(figures, covariance[:, kept][:, :, kept], deviance / overlap / factor[:, :3].max(1))


def _figures_of(trials: Array) -> tuple[Array, Array]:
    """FIGURES and then departures, as (rows, 7, 5) weights on the chances, and each one's trials."""
    empty, filled = trials[:, _FALSE_POSITIVE], trials[:, _FALSE_NEGATIVE]
    atoms = trials[:, _DEPARTURE]
    false_positive, false_negative, departure, arrival, loading = np.eye(5)[
        [_FALSE_POSITIVE, _FALSE_NEGATIVE, _DEPARTURE, _ARRIVAL, _LOADING], None
    ].repeat(len(trials), 1)
    # Hopping is the arrivals for each atom. Departures that arrive nowhere are the loss.
    hopping = arrival * np.nan_to_num(ratio(trials[:, _ARRIVAL], atoms))[:, None]
    filling = np.nan_to_num(ratio(filled, empty + filled))[:, None]
    errors = (1 - filling) * false_positive + filling * false_negative
    weights = false_positive, false_negative, departure - hopping, hopping, errors, loading, departure
    counts = empty, filled, atoms, atoms, empty + filled, trials[:, _LOADING], atoms
    return np.stack(weights, 1), np.stack(counts, 1)


def _either_error(figures: dict[str, Share]) -> dict[str, Share]:
    """Two images give only the errors' weighted sum: each interval spans every way to split it."""
    errors, filled = figures["error_rate"], figures["filling"].value
    widened = {}
    for name, own in ("false_positive", 1 - filled), ("false_negative", filled):
        value = figures[name].value
        low, high = ratio(errors.low - (1 - own) / 2, own), np.minimum(ratio(errors.high, own), 0.5)
        widened[name] = Share(value, np.clip(low, 0, value), np.maximum(high, value))
    return widened
