"""What happens from one image to the next: atoms that vanish or appear, and steps that rearrange them."""

import numpy as np
from scipy import stats

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.shares import SUCCESSES, TERMS, TRIALS, Share, ratio, shot_share, shot_terms
from mikado.arrays import Array

UNLIKELY = 1e-4  # the chance below which a difference is taken for real
MOST_ERRORS = 0.25  # the share of misread sites above which images hardly agree

_SURE = 4.0  # standard deviations
_NOTABLE = 0.05  # of the atoms. Fewer new ones than this may be those of a flickering site
_MOSTLY = 0.75  # of a site's holes, which a sorting fills
_WIDELY = 1.5  # the ratio of two steps' losses


class Steps:
    def __init__(self, images: int, sites: int) -> None:
        self._sums = np.zeros((2, TERMS, images - 1))  # of atoms that vanish and appear, for each atom before
        self._pairs = np.zeros((2, 2, images - 1, sites))  # by the reading before, and that after

    def add(self, readings: Array) -> None:
        """`readings` (shots, images, sites) are 1, 0 or MASKED."""
        before, after = readings[:, :-1], readings[:, 1:]
        atoms = ((before == 1) & (after != MASKED)).sum(2)
        for was, now in np.ndindex(2, 2):
            pairs = (before == was) & (after == now)
            self._pairs[was, now] += pairs.sum(0)
            if was != now:
                self._sums[now] += shot_terms(pairs.sum(2), atoms).sum(1)

    def figures(self) -> dict[str, Share]:
        sums = self._sums.copy()
        sums[:, SUCCESSES] = np.minimum(sums[:, SUCCESSES], sums[:, TRIALS])  # noise can outnumber few atoms
        return {"vanished": shot_share(sums[0]), "appeared": shot_share(sums[1])}

    def differ(self) -> bool:
        """Whether more atoms vanish in some steps than in others."""
        vanished = self._sums[0]
        value, low, high = shot_share(vanished[:, vanished[TRIALS] > 0])
        weights = 4 / (high - low) ** 2
        chi_square = weights @ (value - ratio(weights @ value, weights.sum())) ** 2
        return bool(stats.chi2.sf(chi_square, len(value) - 1) < UNLIKELY)

    def differ_widely(self) -> bool:
        """By more than comes of losing the atoms of the weakest traps first."""
        vanished = self.figures()["vanished"].value
        return self.differ() and bool(np.nanmax(vanished) > _WIDELY * np.nanmin(vanished))

    def rearranged(self) -> Array:
        """(steps,) whether atoms arrive in numbers that neither misreading nor hopping explains."""
        (still_empty, arrived), (departed, stayed) = self._pairs
        empties, atoms_before, atoms_after = still_empty + arrived, departed + stayed, arrived + stayed

        def many_are_new(arrived: Array, empties: Array, atoms: Array) -> Array:
            """Misreading can explain a large share of the empty sites, or of the atoms, but not of both."""
            return _surely_over(arrived, empties, MOST_ERRORS) & _surely_over(arrived, atoms, MOST_ERRORS)

        everywhere = many_are_new(arrived.sum(1), empties.sum(1), atoms_after.sum(1))
        at_some_sites = (arrived * many_are_new(arrived, empties, atoms_after)).sum(1)
        # After a good loading few atoms are new. But a target's holes are filled, and a reservoir is emptied.
        holes_filled = _surely_over(arrived, empties, _MOSTLY).any(1)
        emptied = _surely_over(departed, atoms_before, 1 / 2) & _surely_over(
            departed, empties + atoms_before, _NOTABLE
        )
        return np.asarray(
            everywhere | (at_some_sites > _NOTABLE * atoms_after.sum(1)) | (holes_filled & emptied.any(1))
        )


def _surely_over(successes: Array, trials: Array, share: float) -> Array:
    return np.asarray(successes > share * trials + _SURE * np.sqrt(trials * share * (1 - share)))


def longest_run(images: list[int], rearranged: Array) -> list[int]:
    """The most images in a row that show the same atoms. Of equally long runs, the last."""
    runs = np.split(images, np.flatnonzero(rearranged) + 1)
    return [int(image) for image in max(reversed(runs), key=len)]
