"""The live histogram of brightness."""

import math

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QCheckBox, QHBoxLayout, QPushButton, QWidget

from mikado.arrays import Array
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Figures
from mikado_client.monitor.views.plot import Plot, pen, place_under, plain_label
from mikado_client.monitor.views.theme import Theme, font
from mikado_client.statistics import Histogram

_LOG_FLOOR = 0.5  # counts at the foot of the logarithmic axis
_DECADES = [
    [(power, ("1", "10", "100")[power] if power < 3 else f"10{'⁰¹²³⁴⁵⁶⁷⁸⁹'[power]}") for power in range(10)],
    [(power + math.log10(times), "") for power in range(10) for times in range(2, 10)],
]


class HistogramView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.figures: Figures | None = None
        self._image = ""
        self.caption = plain_label(14, bold=True)
        self.all_sites = QPushButton("All sites")
        self.all_sites.hide()
        self.logarithmic = QCheckBox("Log scale")
        self.logarithmic.toggled.connect(self._redraw)
        self.plot = Plot("Brightness (photoelectrons)", "Counts per bin", 14)
        self.plot.item.getAxis("left").setWidth(76)
        self.bars = [self.plot.add(pg.BarGraphItem(x0=[0], x1=[0], height=[0])) for _ in range(2)]
        self.curves = [self.plot.add(pg.PlotCurveItem(antialias=True)) for _ in range(2)]
        self.threshold = self.plot.add(pg.InfiniteLine(angle=90))
        self._threshold_text = self.plot.add(pg.TextItem(anchor=(0.5, 0)))
        self._threshold_text.setFont(font(14))
        self._span, self._top, self._drawn_logarithmic = (0.0, 0.0), 0.0, False

        header = QHBoxLayout()
        header.setContentsMargins(6, 0, 6, 0)
        header.addWidget(self.caption, 1)
        header.addWidget(self.all_sites)
        header.addWidget(self.logarithmic)
        place_under(header, self.plot.widget, self)

    def set_theme(self, theme: Theme) -> None:
        self.plot.set_theme(theme)
        for bars, colour in zip(self.bars, (theme.empty, theme.filled), strict=True):
            bars.setOpts(brush=colour, pen=pg.mkPen(None))
        for curve in self.curves:
            curve.setPen(pen(theme.ink, 1.5))
        self.threshold.setPen(pen(theme.ink, 2, dashed=True))
        self._threshold_text.setColor(theme.ink)
        self._threshold_text.fill = pg.mkBrush(theme.paper)
        self._redraw()

    def draw(self, figures: Figures | None, image: str) -> None:
        """`image` names the one that the figures are of, if a shot has several."""
        if figures is not self.figures or image != self._image:
            self.figures, self._image = figures, image
            self._redraw()

    def _redraw(self) -> None:
        figures = self.figures
        self.all_sites.setVisible(bool(figures and figures.sites))
        for item in (*self.bars, self.threshold, self._threshold_text):
            item.setVisible(figures is not None)
        for curve in self.curves:
            curve.setVisible(bool(figures and figures.peaks))
        self.caption.setText(_caption(figures, self._image))
        self.plot.show_numbers(figures is not None)
        if figures is None:
            return
        total = int(figures.histogram.counts.sum())
        wanted_bins = min(256, max(32, 3 * math.sqrt(total)))
        histogram = figures.histogram.merged(
            2 ** max(0, int(math.log2(len(figures.histogram.counts) / wanted_bins)))
        )
        edges, heights = histogram.edges, self._heights(histogram.counts)
        filled = histogram.centres > histogram.threshold
        for bars, side in zip(self.bars, (~filled, filled), strict=True):
            bars.setOpts(
                x0=edges[:-1],
                x1=edges[1:],
                y0=self._heights(0),
                y1=self._heights(side * histogram.counts),
                height=None,
            )
        if figures.peaks:
            for curve, peak in zip(self.curves, figures.peaks[:2], strict=True):
                x = peak.centre + np.append(
                    np.linspace(-6, 0, 31) * peak.left, np.linspace(0.2, 6, 30) * peak.right
                )
                counts = total * (edges[1] - edges[0]) * peak.density(x)
                curve.setData(x, self._heights(counts, floor=1e-3))
        atom = figures.array.site_brightness[figures.counted].mean()
        self._frame(histogram, float(heights.max()), float(atom))
        self.threshold.setValue(histogram.threshold)
        self._threshold_text.setText(f"threshold {float(f'{histogram.threshold:.3g}'):g}")
        self._threshold_text.setPos(histogram.threshold, self._top)

    def _heights(self, counts: Array | int, floor: float = _LOG_FLOOR) -> Array:
        return np.asarray(np.log10(np.maximum(counts, floor)) if self.logarithmic.isChecked() else counts)

    def _frame(self, histogram: Histogram, highest: float, atom: float) -> None:
        """Set the ranges. They move only when they must: moving axes are hard to read and slow to draw."""
        logarithmic, foot = self.logarithmic.isChecked(), float(self._heights(0))
        axis = self.plot.item.getAxis("left")
        height = max(highest - foot, 1)
        if self._drawn_logarithmic != logarithmic or not 1.08 * height <= self._top - foot <= 1.5 * height:
            self._top, self._drawn_logarithmic = foot + 1.22 * height, logarithmic
            axis.setTicks(_DECADES if logarithmic else None)
            self.plot.box.setYRange(foot, self._top, padding=0)
        below = np.cumsum(histogram.counts)
        tail = below[-1] * (1e-5 if logarithmic else 1e-3)
        low, high = histogram.centres[[np.argmax(below > tail), np.argmax(below >= below[-1] - tail)]]
        low, high = min(low, -0.15 * atom), max(high, 1.25 * atom)
        if not (0 <= low - self._span[0] < 0.3 * atom and 0 <= self._span[1] - high < 0.3 * atom):
            self._span = low - 0.1 * atom, high + 0.1 * atom
            self.plot.box.setXRange(*self._span, padding=0)


def _caption(figures: Figures | None, image: str) -> str:
    if figures is None:
        return "No results yet"
    sites, count = figures.sites, len(figures.counted)
    where = f"All {wording.counted(count, 'site')}" if count > 1 else "One site"
    if sites:
        where = figures.array.title(sites[0]) if len(sites) == 1 else f"{len(sites)} selected sites"
    if image:
        image, where = f"{image}: ", where[:1].lower() + where[1:]
    outside = figures.histogram.outside / (figures.frames * count)
    beyond = f", {wording.percent(outside, outside)} off the scale" if outside > 1e-3 else ""
    return f"{image}{where}, {wording.counted(figures.frames, 'frame')}{beyond}"
