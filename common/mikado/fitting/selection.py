"""Which sites, and which parts of the PSF, the frames support. The test itself is in `inference`."""

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.outline import cloud_outline, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.rivals import distinct, supported
from mikado.fitting.rounds import Tick, settle
from mikado.fitting.start.spots import summits
from mikado.fitting.state import State
from mikado.fitting.updates.psf import try_field_variation, try_kinds

_PASSES = 4


def select_parts(state: State, tick: Tick) -> None:
    """The other parts are tested within their updates, in every round."""
    for attempt in try_kinds, try_field_variation:
        if attempt(state):
            settle(state, 6, tick, least=3)


def select_sites(state: State, tick: Tick) -> bool:
    """Fit, drop the sites that fail the test, and try those that the residual proposes. False if all go."""
    tried = np.full((1, 2), -1e6)
    settle(state, 4, tick, least=3)
    for left in range(_PASSES, -1, -1):
        if not state.labels.filled.any():
            return False
        residual = Residual(state)
        kept = distinct(state, supported(state, residual))
        if state.on_lattice:
            kept = cloud_outline(state, kept, wide=left == _PASSES)
        if not kept.any():
            return False
        proposing = left and not state.on_lattice and kept.mean() >= settings.SOUND_START
        new, held = proposals(state, residual, kept, tried) if proposing else (tried[:0], np.zeros(0))
        tried = np.r_[tried, new]
        del residual
        if kept.all() and not len(new) and not (state.on_lattice and left == _PASSES):
            break
        state.keep(kept)
        if len(new):
            state.add(new, held)
        settle(state, 8 if state.crowded else 3, tick, least=3 if len(new) or kept.mean() < 0.9 else 1)
    return True


def proposals(state: State, residual: Residual, kept: Array, tried: Array) -> tuple[Array, Array]:
    """(m, 2) new places worth a trial, and (m,) the share of an atom that the baseline holds at each.

    They are gaps in the pattern, and where the residual or the baseline holds atoms. Among crowded sites,
    those of the baseline need a new start.
    """
    hwhm, frames, known = state.shape.hwhm, len(state.images), state.sites[kept]
    gaps, found = vacancies(known, state.size), []
    at_gaps = tuple(np.rint(gaps).astype(int).T)
    for level in settings.SURE_AMPLITUDE * state.typical * np.array([1, 0.5]):
        above = residual.counts > level
        evidence = count_ratio(above.sum(0), frames, residual.rate(level))
        found.append(gaps[evidence[at_gaps] > needed(len(gaps))])
        found.append(
            summits((residual.counts * above).sum(0), evidence > needed(residual.places), 1.5 * hwhm)
        )

    def untried(places: Array, apart: float) -> Array:
        clear = cKDTree(known).query(places)[0] > apart * hwhm
        return np.asarray(places[clear & (cKDTree(tried).query(places)[0] > 0.5 * hwhm)])

    share = np.median(state.labels.filled[:, kept].mean(0))
    if state.many and not state.crowded:
        evident = vacancies(known, state.size, evident=True)
        lit = evident[state.bumps(evident) > settings.DIMMEST_SITE[0] * share * state.typical]
        for places in lit, residual.absorbed_sites:
            known = np.r_[known, untried(places, 1.5)]
    absorbed = len(known)
    for places in found:
        known = np.r_[known, untried(places, 1.5)]
    return known[kept.sum() :], share * (np.arange(kept.sum(), len(known)) < absorbed)
