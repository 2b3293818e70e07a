"""Kernels that solve Eq. (6) in site space, by successive over-relaxation kept non-negative.

Eq. (6) is used with each row multiplied by the pixel variance v at its site:

    (G + v / Σx) x = b + (v / Σx) <x>,   with G = MᵀWM and b = MᵀWy.

G then does not depend on the frame or on the labels.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.paper import crout
from mikado.detection.solver.couplings import BLOCK, DIAGONALS, STENCIL, Couplings
from mikado.kernels.compiled import in_place, inline
from mikado.kernels.lanes import WIDTH, Lanes, gather, if_above, load, positive, splat, sqrt, store

# The prior variance of an unknown site: six times Eq. (8) at p = 1/2. The bound at zero already constrains
# such a site, so its prior can be weaker.
_UNKNOWN_VARIANCE = 1.5
OVER_RELAXATION = 1.5  # of a sweep over crowded sites


class Slots(NamedTuple):
    """float32 values, one per slot and in photoelectrons, except `x`. Unused slots keep x at 0."""

    x: Array  # brightnesses, in the layout of the couplings
    mean: Array  # μ
    diagonal: Array  # of G
    floor: Array  # v with no atoms
    large: Array  # 1 at the sites of large clusters
    data: Array  # b
    noise: Array  # v
    field: Array  # G x without its diagonal
    history: Array  # the sum over the steps of b - field
    gain: Array  # an update sets x to target - gain * field, before over-relaxation
    target: Array


@in_place
def first_step(
    factors: crout.Factors, half_lit: Array, mean: Array, scale: float, data: Array, out: Array
) -> None:
    """Eq. (6) at a uniform probability of one half, from its cached factors. `half_lit` is G μ / 2."""
    for site in range(len(out)):
        out[site] = data[site] - scale * half_lit[site]
    crout.solve(factors.starts, factors.columns, factors.values, factors.inverse_pivots, out)
    for site in range(len(out)):
        out[site] += 0.5 * scale * mean[site]


@in_place
def begin(
    couplings: Couplings, slots: Slots, mean: Array, data: Array, estimate: Array, excess: float
) -> None:
    """Move μ, b and the first estimate from site order into the slots."""
    for site in range(len(data)):
        slot = couplings.slots[site]
        slots.mean[slot] = mean[site]
        slots.data[slot] = data[site]
        slots.target[slot] = estimate[site]
    for block in range(len(couplings.homes)):
        for lane in range(0, BLOCK, WIDTH):
            at = block * BLOCK + lane
            b, x = load(slots.data, at), if_above(load(slots.mean, at), 0, load(slots.target, at), 0)
            store(slots.x, couplings.homes[block] + lane, x)
            store(slots.field, at, b - load(slots.diagonal, at) * x)
            store(slots.noise, at, load(slots.floor, at) + excess * positive(b))
            store(slots.history, at, 0)


@in_place
def classify(slots: Slots, scale: float, variance: float, low: float, high: float) -> None:
    """Label the sites and set the priors of Eqs. (7) and (8). Thresholds and `variance` are relative to μ.

    A site is labelled by its best-fitting brightness, given its neighbours. That does not depend on its own
    last label, so an eliminated site can come back.
    """
    for at in range(0, len(slots.data), WIDTH):
        mean, diagonal, b = scale * load(slots.mean, at), load(slots.diagonal, at), load(slots.data, at)
        conditional, full = b - load(slots.field, at), diagonal * mean
        filled, unknown = high * full, low * full
        # The prior's stiffness is noise / mean², and one division serves both.
        noise = load(slots.noise, at) * if_above(conditional, filled, 1 / variance, 1 / _UNKNOWN_VARIANCE)
        share = if_above(conditional, unknown, mean / (full * mean + noise + 1e-20), 0)
        store(slots.history, at, load(slots.history, at) + conditional)
        store(slots.gain, at, share * mean)
        store(slots.target, at, share * (b * mean + noise * if_above(conditional, filled, 1, 0.5)))


@inline
def _fields(couplings: Couplings, x: Array, block: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    kind, _, _, neighbours, values, _ = couplings
    a, b, c, d = splat(0), splat(0), splat(0), splat(0)
    width = neighbours.shape[1]
    if kind == STENCIL:
        for term in range(width):
            at, g = neighbours[block, term], splat(values[term])
            a += g * load(x, at)
            b += g * load(x, at + WIDTH)
            c += g * load(x, at + 2 * WIDTH)
            d += g * load(x, at + 3 * WIDTH)
    elif kind == DIAGONALS:
        for term in range(width):
            at, first = neighbours[block, term], (block * width + term) * BLOCK
            a += load(values, first) * load(x, at)
            b += load(values, first + WIDTH) * load(x, at + WIDTH)
            c += load(values, first + 2 * WIDTH) * load(x, at + 2 * WIDTH)
            d += load(values, first + 3 * WIDTH) * load(x, at + 3 * WIDTH)
    else:
        for entry in range(0, width, BLOCK):
            first = block * width + entry
            a += load(values, first) * gather(x, neighbours, first)
            b += load(values, first + WIDTH) * gather(x, neighbours, first + WIDTH)
            c += load(values, first + 2 * WIDTH) * gather(x, neighbours, first + 2 * WIDTH)
            d += load(values, first + 3 * WIDTH) * gather(x, neighbours, first + 3 * WIDTH)
    return a, b, c, d


@in_place
def relax(couplings: Couplings, slots: Slots, sweeps: int, omega: float) -> None:
    """Sweep over all sites. With omega = 0 this only brings `field` up to date."""
    x, field, gain, target = slots.x, slots.field, slots.gain, slots.target
    for _ in range(sweeps):
        for block in range(len(couplings.homes)):
            at, home = block * BLOCK, couplings.homes[block] + 0
            for neighbourhood in _fields(couplings, x, block):
                old, new = load(x, home), load(target, at) - load(gain, at) * neighbourhood
                store(x, home, positive(old + omega * (new - old)))
                store(field, at, neighbourhood)
                at, home = at + WIDTH, home + WIDTH


@in_place
def correct(
    couplings: Couplings,
    slots: Slots,
    pull: Array,
    regions: Array,
    odds: Array,
    softening: float,
    excess: float,
) -> None:
    """Change b so that the gradient becomes `pull` = Mᵀ Σn⁻¹ (y - M x), as under the paper's weights.

    `odds` is the log odds of the filling in each region. `pull` becomes the brightness that those add.
    Only the sites of large clusters are changed.
    """
    for site in range(len(pull)):
        slot = couplings.slots[site]
        slots.target[slot], slots.gain[slot] = pull[site], odds[regions[site]]
    for block in range(len(couplings.homes)):
        for lane in range(0, BLOCK, WIDTH):
            at = block * BLOCK + lane
            light = load(slots.field, at) + load(slots.diagonal, at) * load(
                slots.x, couplings.homes[block] + lane
            )
            noise = load(slots.floor, at) + excess * positive(light)
            large = load(slots.large, at)
            prior = large * noise * load(slots.gain, at) / (load(slots.mean, at) + 1e-10)
            corrected = light + (noise + softening) * load(slots.target, at) + prior
            store(slots.data, at, if_above(large, 0, corrected, load(slots.data, at)))
            store(slots.noise, at, noise)
            store(slots.gain, at, prior / load(slots.diagonal, at))
    for site in range(len(pull)):
        pull[site] = slots.gain[couplings.slots[site]]


@in_place
def read_out(couplings: Couplings, slots: Slots, constrained: Array, conditional: Array) -> None:
    """In site order: the solution x, and each site's best-fitting brightness with its neighbours fixed."""
    for site in range(len(constrained)):
        slot = couplings.slots[site]
        constrained[site] = slots.x[couplings.homes[slot // BLOCK] + slot % BLOCK]
        conditional[site] = (slots.data[slot] - slots.field[slot]) / slots.diagonal[slot]


@in_place
def read_margins(couplings: Couplings, slots: Slots, steps: int, middle: float, out: Array) -> None:
    """In site order: the standard deviations by which each site lay above `middle` μ, over the steps."""
    for at in range(0, len(slots.data), WIDTH):
        diagonal = load(slots.diagonal, at)
        above = load(slots.history, at) * (1 / steps) - middle * diagonal * load(slots.mean, at)
        store(slots.target, at, above / sqrt(load(slots.noise, at) * diagonal + 1e-20))
    for site in range(len(out)):
        out[site] = slots.target[couplings.slots[site]]


@in_place
def unconstrain(constrained: Array, conditional: Array, lean: Array, freedom: float, out: Array) -> None:
    """In site order: unbiased brightnesses. With free neighbours, a site's diagonal shrinks by `freedom`."""
    for site in range(len(out)):
        pull = conditional[site] - lean[site] - constrained[site]
        out[site] = constrained[site] + pull * np.float32(1 / freedom)
