"""Redraw the studies of Cheneau and Goudail (arXiv:2601.19396) from this code.

    python benchmarks/paper_studies.py [STUDY...] [--frames N] [--write]

Tables are printed and pictures go to build/. With --write, both go to docs/figures.md instead.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from doc_tables import Study, run_studies, table
from matplotlib.figure import Figure

from mikado import Calibration, Detector, Simulator
from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado.detection.paper.binning import tuned_deconvolution
from mikado.detection.paper.model import Model
from mikado.detection.paper.optimal import Posterior, Prior
from mikado.detection.paper.recipe import Mikado
from mikado.detection.paper.wiener import ACCURATE, QUICK, Precision
from mikado.model.window import Window
from mikado.planning import chart
from mikado.planning.design import airy_hwhm, spot, square_array, with_photons
from mikado.planning.rates import Rate, error_rate, photons_needed, signal_to_noise

FIGURE_1 = square_array(50, 2.5, 500)
COLOURS = {"deconvolution": "#e69f00", "prior": "#009e73", "posterior": "#0072b2", "mikado": "#d55e00"}
TUNED = "tuned mikado"


def scorer(
    system: Calibration, method: str, steps: int = 10, final: float = 0.4, precision: Precision = ACCURATE
) -> Callable[[Array], Array]:
    """From a frame to the paper's estimate of each site, over μ. No probabilities are worked out."""
    window, mu = Window.around(system), system.signal.brightness
    model, usable = Model(system, window), window.usable
    if method == "deconvolution":
        sums = tuned_deconvolution(model)
        return lambda frame: sums(window.photoelectrons(frame))
    if method == "prior":
        prior = Prior(model, None, precision)
        return lambda frame: prior.histogram(window.photoelectrons(frame), usable)[0]
    if method == "posterior":
        posterior = Posterior(model, None, precision)
        return lambda frame: posterior.estimate(window.photoelectrons(frame), usable) / mu
    mikado = Mikado(model, steps, final, precision)
    return lambda frame: mikado.trace(window.photoelectrons(frame), usable)[-1].brightness / mu


def errors(
    system: Calibration, score: Callable[[Array], Array], frames: int, cut: float | None = None
) -> Array:
    """Wrong sites in each frame. With no `cut`, at the one threshold that the truth shows to be best."""
    simulator = Simulator(system)
    shots = [simulator.frame() for _ in range(frames)]
    scores, truth = np.array([score(s.pixels) for s in shots]), np.array([s.occupied for s in shots])
    if cut is None:
        levels, place = np.unique(scores, return_inverse=True)
        cut = levels[np.bincount(place.ravel(), np.where(truth, 1, -1).ravel()).cumsum().argmin()]
    return np.asarray(((scores > cut) != truth).sum(1))


def best_rate(system: Calibration, method: str, frames: int) -> Rate:
    score = scorer(system, method)
    counts = errors(system, score, 2)
    return Rate.of(counts if counts.sum() > 100 else errors(system, score, frames), len(system.sites))


def per_image(counts: Array) -> str:
    percent = 100 * counts / len(FIGURE_1.sites)
    return f"{percent.mean():.2f} ± {percent.std(ddof=1):.2f}"


def histograms(frames: int) -> Study:
    """Fig. 1."""
    window = Window.around(FIGURE_1)
    light = window.photoelectrons(Simulator(FIGURE_1).frame().pixels)
    steps = Mikado(Model(FIGURE_1, window), 5).trace(light, window.usable)
    figure = Figure((10, 2.5), layout="constrained")
    alive = np.ones(len(FIGURE_1.sites), bool)
    for number, (axes, step) in enumerate(zip(figure.subplots(1, 5, sharey=True), steps, strict=True), 1):
        groups = [step.brightness[alive & (step.labels == label)] / 500 for label in (EMPTY, UNKNOWN, FILLED)]
        names, colours = ["empty", "unknown", "filled"], ["0.6", "#0072b2", "#e69f00"]
        axes.hist(groups, np.arange(-0.6, 1.61, 0.05), stacked=True, color=colours, label=names)
        for threshold in {step.low, step.high}:
            axes.axvline(threshold / 500, color="k", linestyle="--", linewidth=0.8)
        axes.set(title=f"step {number}: {alive.sum():,} sites", xlabel="estimate / μ")
        alive = step.labels != EMPTY
    figure.axes[0].set_ylabel("sites")
    figure.axes[0].legend(fontsize=8, framealpha=1)
    stated = {
        "deconvolution": "2.6 ± 0.4",
        "prior": "2.0 ± 0.3",
        "posterior": "0.5 ± 0.2",
        "mikado": "0.1 ± 0.1",
    }
    rows = []
    for method, paper in stated.items():
        detect = Detector(FIGURE_1, method, exact=method == "mikado").detect
        blind = errors(FIGURE_1, lambda frame, detect=detect: detect(frame).occupied, frames, 0.5)
        rows.append(
            [method, paper, per_image(errors(FIGURE_1, scorer(FIGURE_1, method), frames)), per_image(blind)]
        )
    return table(["% wrong", "Paper", "Here, best threshold", "Here, without labels"], rows), figure


def error_map(frames: int) -> Study:
    """Fig. 2."""
    spacings, photons = np.array([1, 1.1, 1.25, 1.5, 2, 2.5, 3.5]), np.logspace(1.5, 4, 11)
    measure = partial(best_rate, frames=max(2, frames // 5))
    found = chart.survey(FIGURE_1, 50, spacings, photons, 0.6, list(COLOURS), measure)
    figure = Figure((10, 3.4), layout="constrained")
    plane, across, along = figure.subplots(1, 3)
    chart.draw_frame(plane, found)
    row, column = np.abs(photons - 1000).argmin(), np.abs(spacings - 1.5).argmin()
    for method, colour in COLOURS.items():
        chart.draw_target(plane, found, method, 1e-3, colour)
        across.semilogy(spacings, found.rates[method][row], ".-", color=colour, label=method)
        along.loglog(photons, found.rates[method][:, column], ".-", color=colour)
    plane.set_xticks([1, 1.25, 1.5, 2, 2.5, 3.5], ["1", "1.25", "1.5", "2", "2.5", "3.5"], fontsize=10)
    plane.set_title("0.1 % wrong, and SNR")
    across.set(
        title="μ = 1000", xlabel=plane.get_xlabel(), ylabel="error rate", xlim=(0.95, 2), ylim=(1e-4, 0.3)
    )
    along.set(title="a = 1.5 r", xlabel=plane.get_ylabel(), ylim=(1e-4, 0.3))
    across.legend(fontsize=8)

    def crossing(rates: Array) -> str:
        if not (rates <= 1e-3).any():
            return f"> {photons[-1]:,.0f}"
        last = int((rates <= 1e-3).argmax())
        pair = [last, max(last - 1, 0)]
        needed = np.exp(np.interp(np.log(1e-3), np.log(rates[pair]), np.log(photons[pair])))
        return f"{round(needed, 1 - int(np.log10(needed))):,.0f}"

    rows = [[method, *map(crossing, rates.T)] for method, rates in found.rates.items()]
    return table(["Photoelectrons for 0.1 % at a/r =", *(f"{a:g}" for a in spacings)], rows), figure


def run_time(frames: int) -> Study:
    """Fig. 3."""
    sides, times = np.array([10, 32, 100, 200]), {name: list[float]() for name in (*COLOURS, TUNED)}
    for side in sides:
        system = square_array(side, 2.5, 500)
        runs = {method: scorer(system, method, 5, precision=QUICK) for method in COLOURS}
        runs[TUNED] = Detector(system).detect
        simulator, laps = Simulator(system), []
        for _ in range(1 + max(3, frames // 5)):
            frame, clock = simulator.frame().pixels, [time.perf_counter()]
            for run in runs.values():
                run(frame)
                clock.append(time.perf_counter())
            laps.append(np.diff(clock))
        for name, lap in zip(runs, np.median(laps[1:], 0), strict=True):
            times[name].append(1e3 * lap)
    figure = Figure((5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="sites", ylabel="ms per frame")
    for name, ms in times.items():
        axes.loglog(sides**2, ms, ".-", color=COLOURS.get(name, "k"), label=name)
    axes.legend(fontsize=8)
    rows = [
        [name, *(f"{t:.3g}" if t < 999 else f"{t:,.0f}" for t in ms), f"{ms[2] / times['prior'][2]:.2g}"]
        for name, ms in times.items()
    ]
    return table(
        ["ms per frame; sites:", *(f"{n:,}" for n in sides**2), "Over prior, at 10,000"], rows
    ), figure


def sequence(frames: int) -> Study:
    """Fig. 4."""
    frames = max(2, frames // 2)
    by_steps = {n: errors(FIGURE_1, scorer(FIGURE_1, "mikado", n), frames) for n in (1, 2, 3, 5, 7, 10, 20)}
    finals = 0.2, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6
    by_final = {t: errors(FIGURE_1, scorer(FIGURE_1, "mikado", 10, t), frames, t) for t in finals}
    figure = Figure((8, 2.8), layout="constrained")
    labels, tables = ("Steps", "Final threshold / μ"), []
    for axes, found, label in zip(figure.subplots(1, 2), (by_steps, by_final), labels, strict=True):
        percent = 100 * np.array(list(found.values())) / len(FIGURE_1.sites)
        axes.errorbar(list(found), percent.mean(1), percent.std(1, ddof=1), fmt=".-", color=COLOURS["mikado"])
        axes.set(xlabel=label.lower(), ylabel="% wrong", ylim=(0, None), xticks=list(found))
        tables.append(table([label, *map(str, found)], [["% wrong", *(f"{p:.2f}" for p in percent.mean(1))]]))
    return "\n\n".join(tables), figure


def erbium(frames: int) -> Study:
    """Sec. V: sites 266 nm apart, seen in 401 nm light with NA 0.85."""
    hwhm = airy_hwhm(401, 0.85) / 100  # on pixels of 100 nm
    systems = {
        "a/r = 1.1, Gaussian": square_array(50, 2.2, 1000),
        f"a/r = {2.66 / hwhm:.1f}, Airy": square_array(50, 2.66, 1000, spot("airy", hwhm)),
    }
    count, columns = max(2, frames // 10), []
    for system in systems.values():
        column = [f"{signal_to_noise(system, 0.6):.0f} dB", str(best_rate(system, "mikado", count))]
        for method in COLOURS:
            column.append(str(photons_needed(partial(_rate_with, system, method, count), 1e-2, 250)))
        column.append(str(photons_needed(partial(_rate_with, system, TUNED, count), 1e-2, 250)))
        columns.append([cell.replace("+/-", "±") for cell in column])
    names = ["SNR at 1,000 photoelectrons", "mikado's errors at 1,000"]
    names += [f"Photoelectrons for 1 %: {method}" for method in (*COLOURS, TUNED)]
    return table(["", *systems], zip(names, *columns, strict=True)), None


def _rate_with(system: Calibration, method: str, frames: int, photons: float) -> Rate:
    lit = with_photons(system, photons)
    return (
        error_rate(lit, "mikado", 0.6, frames * len(lit.sites))
        if method == TUNED
        else best_rate(lit, method, frames)
    )


if __name__ == "__main__":
    run_studies(__doc__, [histograms, error_map, run_time, sequence, erbium], frames=50)
