"""Kernels of the search for likelier labels. Sixteen runs go side by side, one in each SIMD lane.

Brightnesses are in units of each site's μ, and the energy is in nats:

    E = xᵀGx / 2 - bᵀx + Σ over filled sites of ((x - 1)² / 2σ² + cost)

Lane 0 holds the best labels so far. This is a second form of mikado's steps because its vectors run across
the runs, each with its own labels, where those of `sweeps` run across the sites.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import in_place, inline, kernel
from mikado.kernels.lanes import WIDTH, Lanes, any_positive, if_above, load, positive, splat, store

UNROLL = 4
_LAST = 0.42  # the final threshold of a run, which only proposes labels


class Problem(NamedTuple):
    starts: Array  # (n + 1,) rows of G without its diagonal, each a multiple of UNROLL long, strongest first
    others: Array
    values: Array
    touching: Array  # (n,) how many of a row's first entries are close enough to join a patch
    diagonal: Array
    data: Array  # b
    cost: Array  # of an atom, from the prior
    stiffness: float  # 1 / σ²


class Runs(NamedTuple):
    """Each array is (n, 16) float32."""

    x: Array
    conditional: Array  # b - G x without its diagonal
    noisy: Array  # b with the run's own noise
    centre: Array  # a filled site's mean, with the run's own noise
    gain: Array  # an update sets x to target - gain * field
    target: Array


@inline
def _field(problem: Problem, x: Array, site: int) -> Lanes:
    others, values = problem.others, problem.values
    a, b, c, d = splat(0), splat(0), splat(0), splat(0)
    for k in range(problem.starts[site], problem.starts[site + 1], UNROLL):
        a += values[np.uint32(k)] * load(x, others[np.uint32(k)] * WIDTH)
        b += values[np.uint32(k + 1)] * load(x, others[np.uint32(k + 1)] * WIDTH)
        c += values[np.uint32(k + 2)] * load(x, others[np.uint32(k + 2)] * WIDTH)
        d += values[np.uint32(k + 3)] * load(x, others[np.uint32(k + 3)] * WIDTH)
    return (a + b) + (c + d)


@in_place
def _sweep(problem: Problem, runs: Runs, order: Array, data: Array, sweeps: int, omega: float) -> None:
    x, conditional, _, _, gain, target = runs
    for _ in range(sweeps):
        for site in order:
            at, field = site * WIDTH, _field(problem, x, site)
            old = load(x, at)
            store(x, at, positive(old + omega * (load(target, at) - load(gain, at) * field - old)))
            store(conditional, at, load(data, at) - field)


@in_place
def begin(
    problem: Problem, runs: Runs, noises: Array, deviations: Array, best: Array, searched: Array
) -> None:
    """Start every run from `best`, with the `searched` sites pulled towards half an atom.

    `noises` (2, n, 16) is on the data, in units of the (n,) `deviations`, and on the atoms' brightness.
    """
    for site in range(len(best)):
        at = site * WIDTH
        store(runs.noisy, at, problem.data[site] + deviations[site] * load(noises, at))
        store(runs.centre, at, 1 + load(noises, runs.x.size + at))
        store(runs.x, at, 0.25 + 0.5 * best[site] if searched[site] else best[site])


@in_place
def explore(problem: Problem, runs: Runs, order: Array, live: Array, steps: int, sweeps: int) -> None:
    """Mikado in every lane, each on its own noisy data, from the brightnesses in `runs.x`.

    `live` is room for the sites that some lane has not eliminated. Only a step's last sweep needs the others.
    """
    for step in range(steps + 1):
        progress = max(step - 1, 0) / (steps - 1)
        low, high = (_LAST * progress, 1 - (1 - _LAST) * progress) if step else (-1e9, 1e9)
        count = 0
        for site in order:
            at, diagonal = site * WIDTH, problem.diagonal[site]
            conditional = load(runs.conditional, at)
            stiffness = if_above(conditional, high * diagonal, problem.stiffness, 1)
            gain = if_above(conditional, low * diagonal, 1 / (diagonal + stiffness), 0)
            centre = if_above(conditional, high * diagonal, load(runs.centre, at), 0.5)
            store(runs.gain, at, gain)
            store(runs.target, at, gain * (load(runs.noisy, at) + stiffness * centre))
            live[count] = site
            count += any_positive(gain + load(runs.x, at))
        _sweep(problem, runs, live[:count], runs.noisy, (sweeps if step else 2 * sweeps) - 1, 1.4)
        _sweep(problem, runs, order, runs.noisy, 1, 1.4)


@in_place
def settle(problem: Problem, runs: Runs, order: Array, sweeps: int) -> None:
    """Relax the brightnesses on the true data. A site is filled where x is above 0, and stays as it is."""
    for site in range(len(problem.data)):
        at = site * WIDTH
        gain = if_above(load(runs.x, at), 0, 1 / (problem.diagonal[site] + problem.stiffness), 0)
        store(runs.noisy, at, problem.data[site])
        store(runs.gain, at, gain)
        store(runs.target, at, gain * (problem.data[site] + problem.stiffness))
    _sweep(problem, runs, order, runs.noisy, sweeps, 1.15)


@inline
def _flip_energy(problem: Problem, runs: Runs, site: int, lane: int) -> float:
    """A site's share of E(lane) - E(0) where settled runs disagree: -Δx (r₁ + r₂) / 2 and the priors."""
    filled, empty = (lane, 0) if runs.x[site, lane] > 0 else (0, lane)
    x = runs.x[site, filled]
    filling = problem.cost[site] - 0.5 * (x * runs.conditional[site, empty] + problem.stiffness * (x - 1))
    return filling if filled else -filling  # type: ignore[no-any-return]


@kernel
def fuse(problem: Problem, runs: Runs, gaps: Array) -> int:
    """Give lane 0 each patch on which another lane has less energy, and count those patches.

    `gaps` receives, for each site, the energy from lane 0 to the best alternative patch that contains it.
    """
    x, count = runs.x, len(gaps)
    patch, seen_in = np.empty(count, np.uint32), np.zeros(count, np.uint8)
    stale, adopted = np.zeros(count, np.bool_), 0
    gaps[:] = np.inf
    for lane in range(1, WIDTH):
        for seed in range(count):
            if (x[seed, lane] > 0) == (x[seed, 0] > 0) or seen_in[seed] == lane:
                continue
            patch[0], seen_in[seed], size, done, energy, fresh = seed, lane, 1, 0, 0.0, True
            while done < size:
                site = patch[done]
                done += 1
                energy += _flip_energy(problem, runs, site, lane)
                fresh &= not stale[site]
                for other in problem.others[
                    problem.starts[site] : problem.starts[site] + problem.touching[site]
                ]:
                    if (x[other, lane] > 0) != (x[other, 0] > 0) and seen_in[other] != lane:
                        patch[size], seen_in[other] = other, lane
                        size += 1
            if not fresh:
                continue
            for site in patch[:size]:
                gaps[site] = min(gaps[site], abs(energy))
            if energy < -1e-2:
                adopted += 1
                for site in patch[:size]:
                    x[site, 0], stale[site] = x[site, lane], True
                    for other in problem.others[
                        problem.starts[site] : problem.starts[site] + problem.touching[site]
                    ]:
                        stale[other] = True
    return adopted


@in_place
def fill_rows(
    upper: Array,
    source: Array,
    starts: Array,
    others: Array,
    mean: Array,
    x: Array,
    values: Array,
    data: Array,
) -> None:
    """Fill the padded rows from the upper triangle, in units of μ, and add their product with x to `data`."""
    for site in range(len(mean)):
        for k in range(starts[site], starts[site + 1]):
            values[k] = upper[source[k]] * mean[site] * mean[others[k]] if source[k] >= 0 else 0
            data[site] += values[k] * x[others[k]]
