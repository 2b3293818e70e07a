"""The fit of frames that are held in memory: a whole field, or the first tile of a large one."""

from dataclasses import replace
from typing import NamedTuple

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.fitting.diagnostics import refuse_few_atoms
from mikado.fitting.final_psf import with_final_psf
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.outcome import Outcome
from mikado.fitting.parts import select_parts
from mikado.fitting.rounds import Tick
from mikado.fitting.selection import with_outline
from mikado.fitting.start.given import follow_sites
from mikado.fitting.start.proposals import find_sites
from mikado.fitting.start.scene import Scene


class Hints(NamedTuple):
    """What the user has given beside the frames."""

    lattice: bool | None
    spacing: float | None
    sites: Array | None  # (n, 2) in the whole frame
    like: Calibration | None
    labels: Array | None  # (frames, n)


def fit_region(scene: Scene, hints: Hints, findings: Findings, tick: Tick) -> tuple[Hypothesis, Outcome]:
    """First which sites there are, then which optional parts, and last the PSF that is stored."""
    if hints.sites is None:
        fit = with_outline(find_sites(scene, hints.lattice, hints.spacing, tick), tick)
    else:
        fit = follow_sites(scene, hints.sites, hints.like, hints.labels, findings, tick)
    refuse_few_atoms(int(fit.atoms_seen.sum()), len(fit.counts))
    fit = select_parts(fit, tick)
    fit, formula = with_final_psf(fit, tick)
    outcome = Outcome.of(fit)
    if formula is not None:
        name = formula.kind.capitalize()
        findings.notes.append(f"The atoms are too few to measure the PSF: it is taken as {name}.")
        outcome = replace(outcome, model=outcome.model.replace(psf=formula))
    return fit, outcome
