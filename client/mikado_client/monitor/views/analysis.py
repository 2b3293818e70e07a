"""A view that analyses whole shots: some choices, a plot of shares, and the figures beside it."""

import html
import itertools
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import (
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Analysis, Panel
from mikado_client.monitor.views.plot import Plot, pen, plain_label
from mikado_client.monitor.views.theme import Theme, font, translucent

_MOST_TICKS = 24


class Options(QComboBox):
    """A list that follows the shots. Its first entry is None, and the user's choice always stays in it."""

    def __init__(self, first: str) -> None:
        super().__init__()
        self._listed: dict[Any, str] = {None: first}
        self.addItem(first)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(10)

    @property
    def chosen(self) -> Any:
        return list(self._listed)[self.currentIndex()]

    def choose(self, value: Any) -> None:
        self.setCurrentIndex(list(self._listed).index(value) if value in self._listed else 0)

    def offer(self, names: dict[Any, str]) -> None:
        chosen, popup = self.chosen, self.view()
        listed = {None: self._listed[None], **names, chosen: self._listed[chosen]}
        if listed != self._listed and not (popup and popup.isVisible()):
            self._listed = listed
            self.clear()
            self.addItems(listed.values())
            if popup:  # as wide as its entries, however narrow the box is
                popup.setMinimumWidth(popup.sizeHintForColumn(0) + 24)
            self.choose(chosen)


class AnalysisView(QWidget):
    panel: Panel

    def __init__(self, *columns: dict[str, QWidget]) -> None:
        """Each column has controls by their titles."""
        super().__init__()
        self.analysis = Analysis(self.panel)
        self.plot = Plot("", "", 12)
        self.plot.item.getAxis("left").setWidth(54)
        self.plot.item.getAxis("bottom").setHeight(38)
        self.bars = [self.plot.add(pg.PlotCurveItem(connect="pairs")) for _ in range(2)]
        self.line = self.plot.add(pg.PlotCurveItem(antialias=True))
        self.points = [self.plot.add(pg.ScatterPlotItem(size=7, pen=None, symbol=each)) for each in "os"]
        self.key = pg.TextItem()
        self.key.setFont(font(12))
        self.key.setParentItem(self.plot.box)
        self.working = plain_label(14, bold=True)
        self.names, self.values, self.notes = plain_label(14), plain_label(14, bold=True), plain_label(12)
        self.notes.setWordWrap(True)
        for label in self.names, self.values, self.notes:
            label.setAlignment(Qt.AlignmentFlag.AlignTop)
        for label in self.names, self.values:
            label.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        self.values.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.working.setParent(self.plot.widget)
        self.working.setAutoFillBackground(True)
        self.working.setMargin(4)
        self.working.hide()
        layout = QHBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 0)
        layout.setSpacing(10)
        for controls in columns:
            form = QFormLayout()
            for name, control in controls.items():
                form.addRow(name, control)
            layout.addLayout(form)
        layout.addWidget(self.plot.widget, 5)
        layout.addWidget(self._figures_and_notes(), 3)

    def _figures_and_notes(self) -> QScrollArea:
        text, area = QWidget(), QScrollArea()
        figures, side = QHBoxLayout(), QVBoxLayout(text)
        figures.setSpacing(12)
        figures.addWidget(self.names)
        figures.addWidget(self.values, 1)
        side.setContentsMargins(0, 0, 0, 0)
        side.setSpacing(2)
        side.addLayout(figures)
        side.addWidget(self.notes, 1)
        area.setWidget(text)
        area.setWidgetResizable(True)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        area.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        return area

    def set_theme(self, theme: Theme) -> None:
        self.plot.set_theme(theme)
        self._redraw()

    def draw(self, analysis: Analysis | None, notice: str, work: str) -> None:
        """A `notice` says why there is nothing to show, and `work` what is under way."""
        if notice or analysis is None or analysis.panel is not self.panel:
            notes = (notice,)
            analysis = self.analysis if self.analysis.notes == notes else Analysis(self.panel, notes=notes)
        self._offer(analysis)
        if analysis is not self.analysis:
            self.analysis = analysis
            self._redraw()
        # Figures that answer the question before must not pass for the answer to this one.
        self.values.setEnabled(not analysis.doubtful and work != wording.WORKING)
        self.working.setText(work)
        self.working.setVisible(bool(work))
        self.working.adjustSize()
        self.working.move(self.plot.widget.width() - self.working.width(), 0)

    def _offer(self, analysis: Analysis) -> None:
        raise NotImplementedError

    def _redraw(self) -> None:
        analysis, theme = self.analysis, self.plot.theme
        self.names.setText("\n".join(name for name, _ in analysis.figures))
        self.values.setText("\n".join(value for _, value in analysis.figures))
        for label in self.names, self.values:
            label.setVisible(bool(analysis.figures))
        self.notes.setText(wording.one_line(" ".join(analysis.notes), 2000))
        for item in (*self.bars, *self.points, self.line):
            item.hide()
        self.plot.show_numbers(bool(analysis.series))
        # pyqtgraph writes six digits at most, so a narrow scan far from zero is drawn from a round origin.
        x = analysis.series[0].x if analysis.series else np.zeros(1)
        span, title = float(np.ptp(x)), analysis.titles[0]
        origin = round(float(x.mean()), -int(np.log10(span) // 1) - 1) if 0 < span < 1e-3 * abs(x[0]) else 0
        title += f" {'−' if origin > 0 else '+'} {abs(origin):.15g}" if origin else ""
        self.plot.set_title("bottom", html.escape(title))
        self.plot.set_title("left", analysis.titles[1])
        ticks = [(place, wording.one_line(text, 20)) for place, text in enumerate(analysis.ticks)]
        self.plot.item.getAxis("bottom").setTicks(
            [ticks[:: 1 + len(ticks) // _MOST_TICKS]] if ticks else None
        )
        keys, ends = [], [np.zeros(0)]
        styles = zip((theme.unknown, theme.filled), "●■", self.bars, self.points, strict=True)
        for (name, _, share), (colour, mark, bars, points) in zip(analysis.series, styles, strict=False):
            known = np.isfinite(share.value)
            ends.append(np.column_stack(share[1:])[known].ravel())
            bars.setData(
                (x[known] - origin).repeat(2), ends[-1], connect="pairs", pen=pen(translucent(colour, 0.8))
            )
            points.setData(x[known] - origin, share.value[known], brush=colour)
            bars.show()
            points.show()
            keys += [f"<span style='color:{colour}'>{mark} {name}</span>"] * bool(name)
        if analysis.line is not None:
            colour = theme.bad if analysis.doubtful else theme.filled
            style = pen(colour, 1.5, dashed=analysis.doubtful)
            self.line.setData(analysis.line[0] - origin, analysis.line[1], pen=style, connect="finite")
            self.line.show()
            keys += [f"<span style='color:{colour}'>- - bad fit</span>"] * analysis.doubtful
        self.key.setHtml(" ".join(keys))
        if len(shown := np.concatenate(ends)):
            height, margin = max(np.ptp(shown), 1), 0.5 if ticks else 0.03 * span or 0.1 * abs(x[0]) or 1
            self.plot.box.setRange(
                xRange=(x[0] - origin - margin, x[-1] - origin + margin),
                yRange=(shown.min() - 0.06 * height, shown.max() + (0.25 if keys else 0.06) * height),
                padding=0,
            )


class FidelityView(AnalysisView):
    panel = Panel.FIDELITY

    def __init__(self) -> None:
        self.images = Options("All images")
        self.images.setToolTip("The images that show the same atoms, with nothing done in between")
        super().__init__({"Same atoms": self.images})

    def _offer(self, analysis: Analysis) -> None:
        images, runs = analysis.images, {}
        for first, last in itertools.combinations(images, 2):
            run = tuple(image for image in images if first <= image <= last)
            runs[run] = f"{'Images ' * images[first].isdigit()}{images[first]} to {images[last]}"
        self.images.offer(runs)
