"""Decides which sites there are. Many moves are tried at once, each judged by the objective near it."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import islice

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import moves, settings
from mikado.fitting.hypothesis import Hypothesis, in_view, once_for_each
from mikado.fitting.inference import needed
from mikado.fitting.moves import Move
from mikado.fitting.outline import among, fades_out, fits_in, lattice_outline, pattern_of, places_of
from mikado.fitting.posterior import better, crowding_price, log_posterior, standing_nats, terms
from mikado.fitting.priors import Priors
from mikado.fitting.residual import Residual
from mikado.fitting.rounds import OF_ALL, OF_SITES, Tick, Update, converge, rounds_of, settle
from mikado.fitting.stray_light import is_stray_light, may_be_a_trap, trap_evidence
from mikado.fitting.updates.geometry import update_positions
from mikado.fitting.updates.labels import site_by_site
from mikado.fitting.updates.noise import with_noise_of


def advantage(fit: Hypothesis, other: Hypothesis) -> float:
    """The log odds of `fit` over `other`. Each has its own noise model, so both are used and averaged."""
    under_own = _merit(fit) - _merit(with_noise_of(other, fit))
    under_other = _merit(with_noise_of(fit, other)) - _merit(other)
    return (under_own + under_other) / 2


def likeliest(fits: Sequence[Hypothesis]) -> Hypothesis:
    agreeing = [fit for fit in fits if not _contradicts_the_dark(fit)] or fits
    return reduce(lambda best, fit: fit if advantage(fit, best) > 0 else best, agreeing)


def _contradicts_the_dark(fit: Hypothesis) -> bool:
    """Whether the baseline is brighter than an atom at the sites, although the dark frames show no light
    there.
    """
    return bool(fit.data.dark and np.median(moves.bumps_at(fit, fit.sites)) > fit.typical)


@once_for_each
def _prices(fit: Hypothesis) -> Array:
    """(n,) penalties in nats that count, beside the objective, when lists of sites are compared.

    A false site can gain a little in every frame from the model's imperfections, so it is penalised for each
    frame. A site at a place that the pattern predicts gets back the prior cost of a new site.
    """
    thriving = crowding_price(fit) + settings.HEAVY_TAILS * len(fit.counts) * outlying(fit)
    shown = fit.atoms_seen > settings.ATOMS_PER_SITE
    foretold = shown & fits_in(fit.sites[shown], fit.sites, fit.on_pattern)
    return np.asarray(thriving - needed() * foretold)


def _merit(fit: Hypothesis) -> float:
    return log_posterior(fit) - float(_prices(fit).sum())


@once_for_each
def site_worth(fit: Hypothesis) -> Array:
    """(n,) how far the objective would fall without each site. An upper limit, as nothing is refitted."""
    frames = len(fit.counts)
    gains = site_by_site(fit, fit.hidden.amplitudes, np.arange(frames)).gains
    empty = frames * np.log1p(-fit.loading.chance)
    # An event or two, such as a cosmic ray's track, must not make a site.
    gains = np.sort(gains.clip(0), 0)
    gains[-settings.STRAY_EVENTS :, outlying(fit)] = 0
    return np.asarray(gains.sum(0) + empty + standing_nats(fit) - _prices(fit))


@once_for_each
def outlying(fit: Hypothesis) -> Array:
    """(n,) whether a site lies off the pattern, or outside the array, of the sites that show many atoms."""
    if np.average(fit.atoms_seen, weights=fit.atoms_seen + 1e-9) < 2 * settings.ATOMS_PER_SITE:
        return np.zeros(len(fit.sites), bool)
    seen = fit.atoms_seen > settings.STRAY_EVENTS
    if fades_out(fit.sites[seen], fit.atoms_seen[seen]):  # a cloud's outskirts do hold an atom now and then
        return np.asarray(~fit.on_pattern)
    inside = among(fit.sites[fit.atoms_seen > settings.ATOMS_PER_SITE], fit.sites, fit.spacing)
    return np.asarray(~(inside & fit.on_pattern))


def pruned(fit: Hypothesis, tick: Tick, updates: Sequence[Update] = OF_ALL) -> Hypothesis | None:
    """Drop the sites that are clearly false, without a trial refit. None if no site is left."""
    for _ in range(settings.MOST_PASSES):
        if not fit.atoms_seen.any():
            return None
        gone = (fit.atoms_seen == 0) | (site_worth(fit) < 0)
        stray = np.zeros(len(gone), bool)
        if fit.data.many:
            residual = Residual(fit)
            stray = is_stray_light(residual)
            gone |= stray | moves.too_dim(fit)
            if stray.any() and (unsure := stray & may_be_a_trap(residual)).any():
                fit = fit.but(maybe_traps=np.r_[fit.maybe_traps, fit.sites[unsure]])
        if gone.all():
            return None
        if not gone.any():
            break
        changes_light = fit.atoms_seen[gone].any()
        slight = fit.atoms_seen[gone].sum() < settings.NEGLIGIBLE * fit.atoms_seen.sum()
        fit = moves.without_sites(fit, gone, to_baseline=gone & (stray | ~fit.crowded))
        if not (changes_light and fit.data.many):
            break
        fit = settle(fit, tick, settings.TRIAL_ROUNDS, OF_SITES if slight else updates)
    return fit


def without_false_atoms(fit: Hypothesis, tick: Tick, updates: Sequence[Update] = OF_ALL) -> Hypothesis:
    """Empty the dead traps among sites that may not be dropped.

    A dead trap can seem always filled with a faint atom, whose light really belongs to the baseline.
    """
    faint = (fit.brightness < settings.DIMMEST_SITE * fit.typical) & (fit.atoms_seen > 0)
    if not (faint.any() and fit.data.many):
        return fit
    dead = faint & (trap_evidence(Residual(fit)).least < needed())
    hidden = fit.hidden.but(atoms=fit.hidden.atoms * ~dead, amplitudes=fit.hidden.amplitudes * ~dead)
    emptied = fit.with_brightness(np.where(dead, fit.typical, fit.brightness)).but(hidden=hidden)
    emptied = emptied.with_baseline(fit.baseline + fit.matrix.render(fit.counts.mean(0) * dead))
    return settle(emptied, tick, settings.TRIAL_ROUNDS, updates) if dead.any() else fit


def with_pattern(fit: Hypothesis, tick: Tick) -> Hypothesis:
    """Tie the sites to the grid that most of them form, if that raises the objective."""
    pattern = pattern_of(fit.sites)
    if np.isfinite(pattern[:, 0]).sum() <= fit.priors.on_pattern.sum():
        return fit
    unfitted = Priors.vague(pattern, fit.priors.background).positions
    rival = fit.but(priors=fit.priors.but(pattern=pattern, positions=unfitted))
    return better(fit, settle(rival, tick, settings.TRIAL_ROUNDS, (update_positions,)))


def select_sites(fit: Hypothesis, tick: Tick, updates: Sequence[Update] = OF_ALL) -> Hypothesis | None:
    """Try moves until none is left. The hypothesis should have converged, and been pruned."""
    tried: list[Move] = []
    made: list[Move] = []  # these are never tried again, or a move and its reverse could alternate for ever
    fit = _without_weak_sites(fit, tick) if fit.data.many else fit
    for _ in range(settings.MOST_PASSES if fit.data.many else 0):
        fit = with_pattern(fit, tick)
        batch = _compatible(fit, _proposals(fit), tried + made)
        if not batch:
            break
        rival, accepted = _judged(fit, batch, tick, updates)
        if accepted:
            survivor = pruned(converge(rival, tick, updates=updates), tick, updates)
            if survivor is None:
                return None
            # Around a change, a move that failed may now succeed.
            changed = cKDTree([move.centre for move in accepted])
            reach = settings.NEAR_A_MOVE * fit.hwhm
            tried = [move for move in tried if changed.query(move.centre)[0] > reach]
            made += accepted
            fit = survivor
        tried += batch
    return fit


def _weak_sites(fit: Hypothesis) -> Array:
    """The numbers of the sites that add far less to the objective than a typical one, the weakest first."""
    worth = site_worth(fit)
    return np.argsort(worth)[: np.count_nonzero(worth < settings.WEAK_SITE * np.median(worth))]


def _without_weak_sites(fit: Hypothesis, tick: Tick) -> Hypothesis:
    """Try to drop all the weak crowded sites at once.

    One by one, a row of them along a lattice's edge would take many passes.
    """
    weak = _weak_sites(fit)
    weak = weak[(fit.crowded & in_view(fit.sites, fit.data.size))[weak]]
    if len(weak) < settings.PATCH:
        return fit
    rival = settle(moves.moved(fit, moves.drops(fit, weak)), tick, settings.TRIAL_ROUNDS, OF_SITES)
    return rival if _merit(rival) > _merit(fit) else fit


def _proposals(fit: Hypothesis) -> list[Move]:
    drops = moves.drops(fit, _weak_sites(fit))
    every = [*moves.merges(fit), *moves.additions(Residual(fit)), *moves.splits(fit), *drops]
    # A site outside the images gets no number, and only accounts for the light that reaches in.
    return [move for move in every if in_view(move.centre, fit.data.size)]


def _compatible(fit: Hypothesis, proposals: Sequence[Move], tried: Sequence[Move]) -> list[Move]:
    """The proposals that have not been tried, and lie far enough apart to be judged independently."""
    batch: list[Move] = []
    for move in proposals:
        same_kind = [each for each in tried if each.kind == move.kind]
        is_new = _distance(move, same_kind) > settings.SAME_SITE * fit.hwhm / 2
        shares_a_site = any(site in other.dropped for other in batch for site in move.dropped)
        if is_new and not shares_a_site and _distance(move, batch) > settings.MOVES_APART * fit.hwhm:
            batch.append(move)
    return batch


def _distance(move: Move, others: Sequence[Move]) -> float:
    centres = np.reshape([each.centre for each in others], (-1, 2))
    return float(np.hypot(*(centres - move.centre).T).min(initial=np.inf))


def _judged(
    fit: Hypothesis, batch: list[Move], tick: Tick, updates: Sequence[Update]
) -> tuple[Hypothesis, list[Move]]:
    """The hypothesis after those moves that raise the objective, and those moves."""
    while batch and len(fit.sites) + sum(len(move.places) - len(move.dropped) for move in batch) > 0:
        # If much of the array changes, also refit what the sites share, such as the PSF.
        local = len(batch) < settings.FEW_MOVES * len(fit.sites)
        rival, gains = _refitted(fit, batch, tick, OF_SITES if local else updates)
        winners = [move for move, gain in zip(batch, gains, strict=True) if gain > 0]
        if len(winners) == len(batch):
            return (rival, batch) if _merit(rival) > _merit(fit) else (fit, [])
        batch = winners
    return fit, []


def _refitted(
    fit: Hypothesis, batch: list[Move], tick: Tick, updates: Sequence[Update]
) -> tuple[Hypothesis, Array]:
    """The hypothesis with the moves made and the rest refitted, and the nats that each move gains."""
    nats_near = _nats_near(batch, fit.data.size, settings.NEAR_A_MOVE * fit.hwhm)
    before, gains = nats_near(fit), np.full(len(batch), -np.inf)
    for rival in islice(rounds_of(moves.moved(fit, batch), tick, updates), settings.TRIAL_ROUNDS):
        earlier, gains = gains, nats_near(rival) - before
        # Each round gains less than the one before, so a move that is far behind will not catch up.
        if ((gains > 0) | (gains + 2 * np.abs(gains - earlier) < 0)).all():
            break
    return rival, gains


def _nats_near(batch: Sequence[Move], size: tuple[int, int], reach: float) -> Callable[[Hypothesis], Array]:
    """A function that sums a hypothesis's terms of the objective within `reach` of each move."""
    tree = cKDTree([move.centre for move in batch])
    pixels_move = tree.query(np.indices(size).reshape(2, -1).T, distance_upper_bound=reach)[1]

    def nats_near(fit: Hypothesis) -> Array:
        nearest_move = np.r_[pixels_move, tree.query(fit.sites, distance_upper_bound=reach)[1]]
        nats = np.r_[terms(fit).by_pixel.ravel(), terms(fit).by_site - _prices(fit)]
        return np.bincount(nearest_move, nats, len(batch) + 1)[:-1]

    return nats_near


def with_outline(fit: Hypothesis, tick: Tick) -> Hypothesis:
    """Add the sites of a lattice that have shown no atom in these frames, but may do so in others."""
    pattern = fit.priors.pattern
    if len(pattern) < settings.SITES_FOR_A_PATTERN or not fit.priors.on_grid:
        return fit
    cells = lattice_outline(fit.sites, pattern, fit.atoms_seen, fit.data.size, fit.data.many)
    if cells is None:
        return fit
    new = cells[cKDTree(pattern).query(cells)[0] > 0.5].astype(float)
    places = places_of(new, fit.sites, pattern)
    brightness = fit.brightness[cKDTree(fit.sites).query(places)[1]]
    return settle(moves.relisted(fit, np.arange(len(pattern)), places, brightness, 0.0, new), tick, 2)
