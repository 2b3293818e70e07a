"""Errors away from the paper's uniform filling and under a wrong model, and how honest probabilities are.

    python benchmarks/accuracy.py [STUDY...] [--frames N] [--write]

Tables are printed and the picture goes to build/. With --write, both go to docs/figures.md instead.
Exits with 1 if the fast solver makes over 20 % more errors than the exact recipe on some pattern.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from doc_tables import run_studies, table
from matplotlib.figure import Figure

from mikado import Calibration, Detector, Simulator
from mikado.arrays import Array
from mikado.planning.design import spot, square_array, with_photons
from mikado.planning.rates import Rate

ROUTES: dict[str, dict[str, Any]] = {
    "exact recipe": {"exact": True},
    "mikado": {},
    "refined": {"method": "refined"},
}
PAPER = square_array(50, 2.5, 500)
DIM = square_array(50, 2.5, 200)
CROWDED = square_array(50, 2.2, 1000)
TWEEZERS = square_array(30, 7, 25, spot("gaussian", 1.5), read_noise=0.2, background=0.1, excess_noise=2)
SYSTEMS = {"paper": PAPER, "dim": DIM, "crowded": CROWDED, "tweezers": TWEEZERS}

# Each site's chance of being filled, from its place in the array: both coordinates run from -1 to 1.
PATTERNS: dict[str, Callable[[Array], Array | float]] = {
    "60 % at random": lambda place: 0.6,
    "sparse cloud": lambda place: 0.3 * np.exp(-(place**2).sum(1) / (2 * 0.4**2)),
    "full, 2 % holes": lambda place: 0.98,
    "half full, sorted": lambda place: np.where(np.abs(place).max(1) < 0.5**0.5, 0.99, 0.005),
    "empty": lambda place: 0.0,
}

shortfalls: list[str] = []


def observe(
    truth: Calibration,
    belief: Calibration,
    options: dict[str, Any],
    frames: int,
    pattern: str = "60 % at random",
) -> tuple[Rate, Array, Array]:
    """The error rate, then every site's probability and true occupancy. All routes see the same frames."""
    cells, frames = np.asarray(truth.cells), frames * (8 if truth is TWEEZERS else 1)  # it is small and quick
    simulator = Simulator(truth, filling=PATTERNS[pattern](2 * cells / cells.max() - 1))
    detector, shots = Detector(belief, **options), [simulator.frame() for _ in range(frames)]
    found = [detector.detect(shot.pixels) for shot in shots]
    occupied = np.array([shot.occupied for shot in shots])
    wrong = (np.array([each.occupied for each in found]) != occupied).sum(1)
    return Rate.of(wrong, len(cells)), np.concatenate([each.probability for each in found]), occupied.ravel()


def cell(rate: Rate) -> str:
    return str(rate).replace("+/-", "±").removesuffix(" %")


def patterns(frames: int) -> tuple[str, None]:
    rows = []
    for name, system in SYSTEMS.items():
        for pattern in PATTERNS:
            rates = [observe(system, system, options, frames, pattern)[0] for options in ROUTES.values()]
            exact, tuned = rates[:2]
            ratio = (
                f"{tuned.errors / exact.errors:.2f}"
                if exact.errors >= 10
                else f"{tuned.errors} : {exact.errors}"
            )
            rows.append([name, pattern, *map(cell, rates), ratio])
            if tuned.value - 1.2 * exact.value > np.hypot(tuned.uncertainty, exact.uncertainty):
                shortfalls.append(f"{name}, {pattern}: {tuned} against {exact}")
    return table(["System", "Pattern", *ROUTES, "mikado over exact"], rows), None


def wrong_model(frames: int) -> tuple[str, None]:
    rows, routes = [], ROUTES | {"mikado, tracking": {"track": True}}
    for name in "paper", "tweezers":
        system = SYSTEMS[name]
        assert system.lattice
        photons, moved = system.signal.brightness, np.add(system.lattice.origin, 0.3 * np.array([0.6, 0.8]))
        scattered = system.sites + np.random.default_rng(0).normal(0, 0.3 / np.sqrt(2), system.sites.shape)
        beliefs = {
            "nothing": system,
            "PSF 10 % too wide": system.replace(psf=spot("gaussian", 1.1 * system.psf.hwhm)),
            "brightness 20 % too high": with_photons(system, 1.2 * photons),
            "brightness 20 % too low": with_photons(system, 0.8 * photons),
            "all sites 0.3 px off": system.replace(lattice=system.lattice.replace(origin=moved.tolist())),
            "each site 0.3 px off, rms": system.replace(lattice=None, site_list={"positions": scattered}),
        }
        for mistake, belief in beliefs.items():
            rates = [observe(system, belief, options, frames)[0] for options in routes.values()]
            rows.append([name, mistake, *map(cell, rates)])
    return table(["System", "Wrong in the calibration", *routes], rows), None


def reliability(frames: int) -> tuple[str, Figure]:
    edges = np.array([0, 0.003, 0.03, 0.2, 0.4, 0.6, 0.8, 0.97, 0.997, 1])
    ticks = [0.01, 0.1, 0.5, 0.9, 0.99]
    figure, rows = Figure((10, 3), layout="constrained"), []
    for axes, (name, system) in zip(figure.subplots(1, 4, sharey=True), SYSTEMS.items(), strict=True):
        axes.set(xscale="logit", yscale="logit", xlim=(2e-3, 0.998), ylim=(2e-3, 0.998))
        axes.set(title=name, xlabel="probability given")
        axes.plot(edges[[1, -2]], edges[[1, -2]], color="0.7", linewidth=0.8)
        for route, options in ROUTES.items():
            rate, p, filled = observe(system, system, options, frames * (1 if "exact" in options else 8))
            place = np.digitize(p, edges[1:-1])
            count, given, seen = (
                np.bincount(place, weights, len(edges) - 1) for weights in (None, p, filled)
            )
            shown = (np.minimum(seen, count - seen) >= 3) & (np.arange(len(count)) % (len(count) - 1) > 0)
            axes.plot(given[shown] / count[shown], seen[shown] / count[shown], ".-", label=route)
            doubt, wrong = np.minimum(p, 1 - p), (p > 0.5) != filled
            near = (doubt > 0.05) & (doubt < 0.15)
            right = f"{1 - wrong[near].mean():.2f} of {near.sum():,}" if near.any() else "none"
            skipped = f"{100 * np.mean(doubt > 0.01):.2g} %; {100 * np.mean(wrong & (doubt <= 0.01)):.2g} %"
            rows.append([name, route, cell(rate), f"{100 * doubt.mean():.2g}", right, skipped])
        for axis in axes.xaxis, axes.yaxis:
            axis.set_ticks(ticks, map(str, ticks))
            axis.set_ticks([], minor=True)
    figure.axes[0].set_ylabel("share filled")
    figure.axes[0].legend(fontsize=8)
    header = [
        "System",
        "Route",
        "% wrong",
        "% predicted",
        "Right, of those given 0.9",
        "Doubtful; wrong but sure",
    ]
    return table(header, rows), figure


if __name__ == "__main__":
    run_studies(__doc__, [patterns, wrong_model, reliability], frames=30)
    sys.exit("The fast solver falls short: " + "; ".join(shortfalls) if shortfalls else 0)
