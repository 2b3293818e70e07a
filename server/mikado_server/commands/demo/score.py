"""What the demo found, beside the truth."""

import statistics
from collections import deque
from pathlib import Path

import numpy as np
from rich.console import Group
from rich.table import Table
from scipy.spatial import KDTree

from mikado import Calibration, Detector
from mikado_client import Result
from mikado_server.commands.demo import scene

_BAR = 50  # characters for a survival of 1


class Score:
    """The service's errors, and those of plain binning on the same frames."""

    def __init__(self, fitted: Calibration) -> None:
        self.frames = self.sites = self.atoms = 0
        self.wrong = {"mikado": 0, "binning": 0}
        self.perfect = dict.fromkeys(self.wrong, 0)
        self._latencies: deque[float] = deque(maxlen=1000)
        self._binning = Detector(fitted, "binning")
        # The fit numbers the sites in its own way.
        self._order = KDTree(fitted.sites).query(scene.calibration().sites)[1]
        self._truths = enumerate(scene.frames())

    def add(self, result: Result) -> None:
        assert isinstance(result.shot, int) and result.image is not None
        wanted = result.shot * scene.IMAGES_PER_SHOT + result.image
        truth = next(frame for number, frame in self._truths if number >= wanted)
        self.frames, self.sites = self.frames + 1, self.sites + len(truth.occupied)
        self._latencies.append(result.total_ms)
        answers = result.occupied, self._binning.detect(truth.pixels).occupied
        for method, occupied in zip(self.wrong, answers, strict=True):
            wrong = int(np.count_nonzero(occupied[self._order] != truth.occupied))
            self.wrong[method] += wrong
            self.perfect[method] += wrong == 0

    def line(self) -> str:
        rates = (f"{method} {self._rate(method)}" for method in self.wrong)
        return f"Up to frame {self.frames}, sites wrong: {', '.join(rates)}"

    def __rich__(self) -> Group:
        table = Table("", box=None, padding=(0, 2))
        for heading in ("wrong sites", "error rate", "frames all right"):
            table.add_column(heading, justify="right")
        for method, label in ("mikado", "mikado (the service)"), ("binning", "plain binning"):
            perfect = f"{self.perfect[method]} of {self.frames}"
            style = "bold" if method == "mikado" else ""
            table.add_row(label, f"{self.wrong[method]:,}", self._rate(method), perfect, style=style)
        latency = statistics.median(self._latencies or [0])
        return Group(
            "", table, "", f"{self.sites:,} sites read. The service took {latency:.1f} ms a frame (median)."
        )

    def _rate(self, method: str) -> str:
        return f"{100 * self.wrong[method] / max(1, self.sites):.2f} %"


def resonance(recording: Path) -> Group:
    """The recorded scan and its fit, as `mikado scan` gives them."""
    from mikado.analysis import open_results, scan
    from mikado.analysis.notation import with_error
    from mikado.analysis.report import figure_of

    report = scan(open_results(recording), "detuning", fit="lorentzian")
    assert report.fit is not None
    curve = [
        f"{point.detuning:+7.2f} {'#' * round(_BAR * point.survival):{_BAR}} {point.survival:4.0%}"
        for point in report.table().itertuples()
    ]
    table = Table("Lorentzian", "fitted, MHz", "true, MHz", box=None, padding=(0, 2))
    for name in "centre", "fwhm":
        table.add_row(name, with_error(figure_of(report.fit.data, name)), str(scene.RESONANCE[name]))
    title = f"Survival against the detuning in MHz, from {int(report.data['shots'].sum())} shots:"
    return Group(title, *curve, "", table, *report.fit.warnings, "")
