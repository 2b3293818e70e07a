"""The Scan and Fidelity views: some choices, a plot of shares, and the figures beside it."""

import html
import itertools
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QCheckBox, QComboBox, QFormLayout, QHBoxLayout, QVBoxLayout, QWidget

from mikado.analysis.scans.curves import CURVES
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Analysis, Panel, ScanChoice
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
        self.setMinimumContentsLength(13)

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
            self.choose(chosen)


class AnalysisView(QWidget):
    panel: Panel

    def __init__(self, controls: dict[str, QWidget]) -> None:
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
        self.names, self.values, self.notes = plain_label(14), plain_label(14, bold=True), plain_label(12)
        self.notes.setWordWrap(True)
        self.notes.setMinimumHeight(1)  # long notes are cut off, and are in the tooltip
        for label in self.names, self.values, self.notes:
            label.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.values.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        form, figures, side, layout = QFormLayout(), QHBoxLayout(), QVBoxLayout(), QHBoxLayout(self)
        for name, control in controls.items():
            form.addRow(name, control)
        figures.addWidget(self.names, 1)
        figures.addWidget(self.values, 2)
        side.addLayout(figures)
        side.addWidget(self.notes, 1)
        layout.setContentsMargins(6, 4, 6, 0)
        layout.setSpacing(10)
        side.setSpacing(2)
        layout.addLayout(form)
        layout.addWidget(self.plot.widget, 5)
        layout.addLayout(side, 3)

    def set_theme(self, theme: Theme) -> None:
        self.plot.set_theme(theme)
        self._redraw()

    def draw(self, analysis: Analysis | None, fault: str) -> None:
        if fault or analysis is None or analysis.panel is not self.panel:
            notes = (fault or "No results yet.",)
            analysis = self.analysis if self.analysis.notes == notes else Analysis(self.panel, notes=notes)
        self._offer(analysis)
        if analysis is not self.analysis:
            self.analysis = analysis
            self._redraw()

    def _offer(self, analysis: Analysis) -> None:
        raise NotImplementedError

    def _redraw(self) -> None:
        analysis, theme = self.analysis, self.plot.theme
        self.names.setText("\n".join(name for name, _ in analysis.figures))
        self.values.setText("\n".join(value for _, value in analysis.figures))
        self.values.setEnabled(not analysis.doubtful)
        for label in self.names, self.values:
            label.setVisible(bool(analysis.figures))
        self.notes.setText(notes := wording.one_line(" ".join(analysis.notes), 1000))
        self.notes.setToolTip(wording.tooltip(notes))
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


class ScanView(AnalysisView):
    panel = Panel.SCAN

    def __init__(self) -> None:
        self.by, self.images, self.fit = Options("Automatic"), Options("Automatic"), Options("None")
        self.fit.offer({name: name.capitalize() for name in CURVES})
        self.pooled = QCheckBox("Pool all scans")
        super().__init__({"Against": self.by, "Show": self.images, "Fit": self.fit, "": self.pooled})

    @property
    def choice(self) -> ScanChoice:
        return ScanChoice(self.by.chosen, self.images.chosen, self.fit.chosen, self.pooled.isChecked())

    def _offer(self, analysis: Analysis) -> None:
        self.by.offer({name: name for name in analysis.parameters})
        pairs = {(a, b): f"Survival {a}→{b}" for a, b in itertools.combinations(analysis.images, 2)}
        self.images.offer({**pairs, **{(image,): f"Loading, image {image}" for image in analysis.images}})


class FidelityView(AnalysisView):
    panel = Panel.FIDELITY

    def __init__(self) -> None:
        self.images = Options("All images")
        self.images.setToolTip("The images that show the same atoms, with nothing done in between")
        super().__init__({"Same atoms": self.images})

    def _offer(self, analysis: Analysis) -> None:
        ends = itertools.combinations(analysis.images, 2)
        self.images.offer({tuple(range(a, b + 1)): f"Images {a} to {b}" for a, b in ends if b - a < 100})
