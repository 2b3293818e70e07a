"""Calibrate random apparatus of the product's own model, and count how often every site comes out right.

    python benchmarks/apparatus.py [--count 300] [--first 0] [--filling P] [--jobs 1]

The frames come from the very model that the fit assumes. So this tests the search for the sites, with no
labels and no hints, and does not tell how often a real apparatus calibrates.

Each seed draws a geometry, its crowding, the photons, a camera, flaws and a filling. The informed detector is
the product's own with the true calibration. Apparatus on which it gets over 2 % wrong are drawn again.
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from doc_tables import table
from scipy.spatial import cKDTree

from mikado import Calibration, Detector, MikadoError, Simulator, calibrate
from mikado.cache import scratch

GEOMETRIES = "grid", "triangular", "honeycomb", "ring", "chain", "scattered"
CAMERAS = {
    "CMOS": {"gain": 4.0, "read_noise": 1.2},
    "photon counting": {"gain": 9.0, "read_noise": 0.3},
    "EMCCD": {"gain": 50.0, "read_noise": 0.15, "excess_noise": 2.0},
}
FLAWS = {
    "row noise": ("camera", {"row_noise": 0.5}),
    "flicker": ("signal", {"flicker": 0.1, "scatter": 0.7}),
    "aberration": ("psf", {"widening": 0.25}),
    "loss": ("signal", {"loss": 0.02}),
    "clipping": ("camera", {"minimum": 0.0, "offset": 4.0}),
}
HOPELESS = 0.02
SCORED_READINGS = 6000


class Outcome(NamedTuple):
    seed: int
    geometry: str
    crowded: bool
    verdict: str  # right, doubted, warned, refused or wrong
    informed: int  # wrong labels
    errors: int
    details: str


def pattern(geometry, rng):
    """Sites that are about 1 apart."""
    cells = np.indices(rng.integers(3, 10, 2)).reshape(2, -1).T
    if geometry in ("triangular", "honeycomb"):
        cells = cells[(cells[:, 0] - cells[:, 1]) % 3 > 0] if geometry == "honeycomb" else cells
        return cells @ [[0.75**0.5, 0.5], [0, 1]]
    if geometry == "ring":
        angles = np.linspace(0, 2 * np.pi, count := rng.integers(6, 21), endpoint=False)
        return np.c_[np.cos(angles), np.sin(angles)] / (2 * np.sin(np.pi / count))
    if geometry == "chain":
        gaps = 1 + rng.uniform(0, 0.8) * np.linspace(-1, 1, rng.integers(1, 20)) ** 2
        return np.outer(np.r_[0, gaps.cumsum()], [0, 1])
    if geometry == "scattered":
        kept = rng.permutation(len(cells))[: max(4, 2 * len(cells) // 3)]
        return 1.5 * cells[kept] + rng.uniform(-0.25, 0.25, (len(kept), 2))
    return cells * [1, rng.choice([1, 1.3])]


def draw(rng, filling=None):
    """A true calibration, its filling, its geometry, whether it is crowded, and a description."""
    geometry, camera, crowded = rng.choice(GEOMETRIES), rng.choice(list(CAMERAS)), rng.random() < 0.4
    hwhm = rng.uniform(1.3, 2) if crowded else rng.uniform(0.9, 1.8)
    spacing, turn = hwhm * (rng.uniform(1.4, 2.1) if crowded else rng.uniform(2.8, 6)), rng.uniform(0, np.pi)
    sites = spacing * pattern(geometry, rng) @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    sites += 10 + rng.random(2) - sites.min(0)
    photons = (120 if crowded else 20) * 4 ** rng.random()
    sections = {
        "camera": {"shape": (sites.max(0) + 11).astype(int).tolist(), "offset": 300.0, **CAMERAS[camera]},
        "sites": {"positions": sites},
        "psf": {"kind": rng.choice(["gaussian", "airy"]).item(), "hwhm": hwhm},
        "signal": {
            "brightness": photons,
            "spread": rng.uniform(0.03, 0.12),
            "background": rng.uniform(0, 0.4),
        },
    }
    flaws = [name for name in FLAWS if rng.random() < 0.2]
    for section, values in map(FLAWS.get, flaws):
        sections[section] |= values
    sections["signal"]["site_brightness"] = photons * rng.normal(1, rng.uniform(0, 0.1), len(sites))
    drawn = rng.choice([0.2, 0.5, 0.5, 0.6, 0.9])
    filling = filling or drawn
    words = f"{len(sites)} sites, a/r {spacing / hwhm:.1f}, {photons:.0f} e-, {camera}, {filling}, {flaws}"
    return Calibration.from_dict(sections), filling, str(geometry), bool(crowded), words


def wrong_labels(calibration, shots, nearest=slice(None)):
    detector = Detector(calibration)
    return int(sum((detector.detect(shot.pixels).occupied[nearest] != shot.occupied).sum() for shot in shots))


def try_apparatus(seed, filling=None):
    rng = np.random.default_rng(seed)
    with scratch():
        while True:
            truth, loading, geometry, crowded, words = draw(rng, filling)
            camera = Simulator(truth, seed, filling=loading)
            shots = [camera.frame() for _ in range(min(SCORED_READINGS // len(truth.sites), 300))]
            if (informed := wrong_labels(truth, shots)) < HOPELESS * len(shots) * len(truth.sites):
                break
        frames = np.rint([camera.frame().pixels for _ in range(200)])
        try:
            found = calibrate(frames)
        except MikadoError as refusal:
            return Outcome(seed, geometry, crowded, "refused", 0, 0, f"{words}: {refusal}")
        distances, nearest = cKDTree(found.sites).query(truth.sites)
        words += f": {len(found.sites)} found, {distances.max():.2f} px off, {found.fit.warnings}"
        if len(found.sites) != len(truth.sites) or distances.max() > 0.4 * truth.psf.hwhm:
            return Outcome(seed, geometry, crowded, "warned" if found.fit.warnings else "wrong", 0, 0, words)
        verdict = "doubted" if found.fit.doubts else "right"
        return Outcome(seed, geometry, crowded, verdict, informed, wrong_labels(found, shots, nearest), words)


def rows(outcomes):
    groups = defaultdict(list)
    for each in sorted(outcomes, key=lambda each: (each.crowded, GEOMETRIES.index(each.geometry))):
        groups[f"{'Crowded' if each.crowded else 'Resolved'} {each.geometry}"].append(each)
    for name, group in (groups | {"All": outcomes}).items():
        verdicts = [each.verdict for each in group]
        counts = [verdicts.count(each) for each in ("right", "doubted", "warned", "refused", "wrong")]
        ratio = sum(each.errors for each in group) / max(sum(each.informed for each in group), 1)
        yield [name, *map(str, [len(group), *counts]), f"{ratio:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in ("--count", 300), ("--first", 0), ("--jobs", 1):
        parser.add_argument(name, type=int, default=default)
    parser.add_argument("--filling", type=float, help="in place of a random one; 0.9 is the hardest")
    arguments, outcomes = parser.parse_args(), []
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        for outcome in pool.map(partial(try_apparatus, filling=arguments.filling), seeds):
            print(*outcome, flush=True)
            outcomes.append(outcome)
    titles = ["Sites", "Apparatus", "Right", "Right but doubted", "Wrong with a warning", "Refused"]
    text = table([*titles, "Wrong with none", "Errors over informed"], list(rows(outcomes)))
    print(text)


if __name__ == "__main__":
    main()
