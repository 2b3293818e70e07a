"""A model of the patterns that a site shows in a few images, and its fit to their counts. NumPy only.

Behind each pattern lies a hidden history of the site. The chance of both is a product of a few free
chances, each of which has come true or failed a number of times.
"""

import numpy as np
from numpy.typing import ArrayLike

from mikado.analysis.shares import ratio
from mikado.arrays import Array

FLAT_PRIOR = 12.0  # the information in "between 0 and 1"

_TINY = 1e-12
_MAX_ROUNDS = 3000
_SETTLED = 1e-3  # events, by which no expected count still moves in a round


class PatternModel:
    def __init__(self, tallies: Array, start: Array) -> None:
        """`tallies` (2, histories, patterns, chances) is how often each chance fails, and comes true."""
        self.shape, self.start = tallies.shape[1:3], start
        self.no, self.yes = tallies.reshape(2, -1, len(start))

    def joint(self, free: Array) -> Array:
        """(rows, histories, patterns)"""
        logarithm = np.log(free) @ self.yes.T + np.log1p(-free) @ self.no.T
        return np.asarray(np.exp(logarithm).reshape(-1, *self.shape))

    def expected(self, free: Array, counts: Array) -> Array:
        """(rows, histories x patterns): the counts, split by the history behind them."""
        joint = self.joint(free)
        return np.asarray((joint * (counts / joint.sum(1))[:, None]).reshape(len(free), -1))

    def likeliest(self, counts: Array, usual: ArrayLike = 0, steadying: ArrayLike = 0) -> Array:
        """Expectation and maximisation, once for rows that are alike.

        Each chance is held towards its `usual` value, as by `steadying` further trials.
        """
        counts, where = np.unique(counts, axis=0, return_inverse=True)
        free, moving = np.tile(self.start, (len(counts), 1)), np.arange(len(counts))
        for _ in range(_MAX_ROUNDS):
            weights = self.expected(free[moving], counts[moving])
            trials = weights @ (self.yes + self.no) + steadying
            came_true = weights @ self.yes + np.multiply(steadying, usual)
            better = np.nan_to_num(ratio(came_true, trials)).clip(_TINY, 1 - _TINY)
            moved = (np.abs(better - free[moving]) * trials).max(1)
            free[moving] = better
            if not len(moving := moving[moved > _SETTLED]):
                break
        return np.asarray(free[where.ravel()])

    def scores(self, free: Array) -> Array:
        """(rows, patterns, free): the slopes of each pattern's log likelihood."""
        joint = self.joint(free)
        posterior = joint / joint.sum(1, keepdims=True)
        yes, no = (
            np.einsum("rhp,hpf->rpf", posterior, e.reshape(*self.shape, -1)) for e in (self.yes, self.no)
        )
        return np.asarray(yes / free[:, None] - no / (1 - free[:, None]))

    def inverse_information(self, free: Array, total: Array) -> Array:
        """(rows, free, free): the covariance of the chances, from `total` (rows, 1) independent patterns."""
        expected, scores = total * self.joint(free).sum(1), self.scores(free)
        information = np.einsum("rp,rpf,rpg->rfg", expected, scores, scores) + FLAT_PRIOR * np.eye(
            free.shape[1]
        )
        scale = np.einsum("rff->rf", information)[:, :, None] ** -0.5
        scale = scale * scale.transpose(0, 2, 1)
        return np.asarray(np.linalg.pinv(information * scale, hermitian=True) * scale)
