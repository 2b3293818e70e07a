"""Trends over time, one small plot each."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
import pyqtgraph as pg
from PyQt6.QtWidgets import QHBoxLayout, QWidget

from mikado.arrays import Array
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Details, Snapshot
from mikado_client.monitor.views.plot import Plot, pen
from mikado_client.monitor.views.theme import Theme, font, translucent
from mikado_client.statistics import TrendPoints


class TrendPlot(Plot):
    """Points with bars from `low` to `high`, perhaps a second series, and perhaps a limit."""

    def __init__(
        self,
        title: str,
        least_span: float,
        names: tuple[str, ...] = (),
        bounds: tuple[float, float] = (0, np.inf),
    ) -> None:
        super().__init__("Time (s)", title, 12)
        self._least_span, self._names, self._bounds = least_span, names, bounds
        self.item.getAxis("left").setWidth(54)
        self.item.getAxis("bottom").setHeight(38)
        self.item.layout.setContentsMargins(2, 8, 8, 4)
        self.bars = self.add(pg.PlotCurveItem(connect="pairs"))
        self.series = [
            self.add(pg.ScatterPlotItem(size=size, pen=None, symbol=symbol))
            for symbol, size in (("o", 6), ("s", 3))
        ]
        self.limit = self.add(pg.InfiniteLine(angle=0))
        self.key = pg.TextItem()
        self.key.setFont(font(12))
        self.key.setParentItem(self.box)
        self.clear()

    def set_theme(self, theme: Theme) -> None:
        super().set_theme(theme)
        self.bars.setPen(pen(translucent(theme.unknown, 0.7)))
        for series, colour in zip(self.series, (theme.unknown, theme.filled), strict=True):
            series.setBrush(colour)
        self.limit.setPen(pen(theme.bad, 1.5, dashed=True))

    def clear(self, note: str = "") -> None:
        for item in (self.bars, *self.series, self.limit):
            item.hide()
        self.show_numbers(False)
        self.key.setText(note, self.theme.faint)

    def plot(
        self,
        times: Array,
        values: Array,
        bars: tuple[Array, Array] | None = None,
        limit: float | None = None,
        note: str = "",
    ) -> None:
        """`values` are (points,), or (points, 2) for two series."""
        size, unit = wording.time_unit(times[-1] - times[0])
        ago = (times - times[-1]) / size
        self.show_numbers(True)
        self.set_title("bottom", f"Time ({unit})")
        columns = values.reshape(len(times), -1).T
        for series, column in zip(self.series, columns, strict=False):
            known = np.isfinite(column)
            series.setData(ago[known], column[known])
            series.show()
        ends = np.column_stack(bars or (columns[0], columns[0]))
        known = np.isfinite(ends).all(1)
        self.bars.setData(ago[known].repeat(2), ends[known].ravel(), connect="pairs")
        self.bars.show()
        self.limit.setVisible(limit is not None)
        self.limit.setValue(limit or 0)
        shown = np.concatenate([columns.ravel(), ends.ravel(), [] if limit is None else [0, limit]])
        shown = shown[np.isfinite(shown)]
        low, high = (shown.min(), shown.max()) if len(shown) else (0, 0)
        margin = max(0, self._least_span - (high - low)) / 2
        low, high = max(low - margin, self._bounds[0]), min(high + margin, self._bounds[1])
        span = high - low
        self.box.setRange(
            xRange=(min(ago[0], -1) * 1.04, min(ago[0], -1) * -0.05),
            yRange=(low - 0.05 * span, high + (0.3 if note or self._names else 0.05) * span),
            padding=0,
        )
        marks = zip((self.theme.unknown, self.theme.filled), "●■", self._names, strict=False)
        key = " ".join(f"<span style='color:{colour}'>{mark} {name}</span>" for colour, mark, name in marks)
        colour = self.theme.faint if limit is None else self.theme.bad
        self.key.setHtml(key or f"<span style='color:{colour}'>{note}</span>")


class TrendsView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.details = Details()
        self._limits: tuple[float | None, float | None] = None, None
        self._to_draw: deque[Callable[[], None]] = deque()
        self.atoms = TrendPlot("Filled sites", 5)
        self.atoms.item.getAxis("left").setWidth(66)
        self.loading = TrendPlot("Loading (%)", 1, bounds=(0, 100))
        self.survival = TrendPlot("Survival (%)", 1, bounds=(0, 100))
        self.filling = TrendPlot("Target filled (%)", 1, bounds=(0, 100))
        self.shift = TrendPlot("Shift (px)", 0.1, ("row", "column"), (-np.inf, np.inf))
        self.chi_square = TrendPlot("Reduced χ²", 0.2)
        self.errors = TrendPlot("Misread (%)", 0.2, bounds=(0, 100))
        self.latency = TrendPlot("Latency (ms)", 1)
        self.plots = (
            self.atoms,
            self.loading,
            self.survival,
            self.filling,
            self.shift,
            self.chi_square,
            self.errors,
            self.latency,
        )
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        for plot in self.plots:
            layout.addWidget(plot.widget, 1)
        for plot in self.filling, self.errors:  # until there is something to plot
            plot.widget.hide()

    def set_theme(self, theme: Theme) -> None:
        for plot in self.plots:
            plot.set_theme(theme)
        self._plan()

    def draw(self, snapshot: Snapshot) -> None:
        """Redraws one plot a call, so that together they never hold up the window."""
        if snapshot.details is not self.details and not self._to_draw:
            fit = snapshot.figures.array.calibration.fit if snapshot.figures else None
            self._limits = fit.misfit_limit if fit else None, snapshot.status.get("budget_ms")
            self.details = snapshot.details
            self.survival.widget.setVisible(not snapshot.survival_spans_sorting)
            self.filling.widget.setVisible(self.details.target_trends is not None)
            points = self.details.trends
            self.errors.widget.setVisible(bool(points and np.isfinite(points.error_rate).any()))
            self._plan()
        if self._to_draw:
            self._to_draw.popleft()()

    def _plan(self) -> None:
        points, later = self.details.trends, self.details.survival_trends
        if points is None or later is None:
            self._to_draw = deque(plot.clear for plot in self.plots)
            return
        time, (chi_square_limit, budget) = points.time, self._limits
        chi_squares, latencies = (points.misfit, points.worst_misfit), (points.latency, points.worst_latency)
        self._to_draw = deque(
            [
                partial(self.atoms.plot, time, points.atoms, (points.fewest_atoms, points.most_atoms)),
                partial(self.loading.plot, time, *_in_percent(points, "loading")),
                partial(self.survival.plot, later.time, *_in_percent(later, "survival"))
                if np.isfinite(later.survival.value).any()
                else partial(self.survival.clear, "needs two images\nin each shot"),
                partial(self.shift.plot, time, points.shift),
                partial(
                    self.chi_square.plot,
                    time,
                    points.misfit,
                    chi_squares,
                    chi_square_limit,
                    "- - limit" if chi_square_limit else "",
                ),
                partial(
                    self.latency.plot, time, points.latency, latencies, budget, "- - budget" if budget else ""
                ),
            ]
        )
        if np.isfinite(points.error_rate).any():
            self._to_draw.append(partial(self.errors.plot, time, 100 * points.error_rate))
        if target := self.details.target_trends:
            self._to_draw.append(partial(self.filling.plot, target.time, *_in_percent(target, "loading")))


def _in_percent(points: TrendPoints, name: str) -> tuple[Array, tuple[Array, Array]]:
    value, low, high = getattr(points, name)
    return 100 * value, (100 * low, 100 * high)
