"""What all plots share."""

from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from mikado_client.monitor.views.theme import THEMES, Theme, font


def plain_label(pixels: int, bold: bool = False) -> QLabel:
    """A label that never reads its text as HTML, and never widens the window to fit it."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setFont(font(pixels, bold))
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def pen(colour: Any, width: float = 1, dashed: bool = False) -> Any:
    return pg.mkPen(colour, width=width, style=Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)


def place_under(header: QHBoxLayout, content: QWidget, view: QWidget) -> QVBoxLayout:
    """Fill `view`, under a row of controls that is as high as those of the view beside it."""
    header.addStrut(28)
    header.setSpacing(8)
    layout = QVBoxLayout(view)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(0)
    layout.addLayout(header)
    layout.addWidget(content, 1)
    return layout


class Plot:
    """A pyqtgraph plot with fixed ranges. Its titles are HTML, so text from the wire has to be escaped."""

    def __init__(self, bottom: str, left: str, text_pixels: int = 13) -> None:
        self.widget = pg.PlotWidget(enableMenu=False)
        self.item = self.widget.getPlotItem()
        self.box = self.item.getViewBox()
        self.theme = THEMES["dark"]
        self._text_pixels = text_pixels
        self._titles = {"bottom": bottom, "left": left}
        self.item.hideButtons()
        self.item.layout.setContentsMargins(4, 8, 10, 6)
        self.box.setMouseEnabled(False, False)
        self.box.disableAutoRange()
        for side in self._titles:
            axis = self.item.getAxis(side)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(tickFont=font(text_pixels), maxTickLevel=1, maxTextLevel=1, tickLength=4)

    def set_theme(self, theme: Theme) -> None:
        self.theme = theme
        self.widget.setBackground(theme.paper)
        for side in self._titles:
            self.style_axis(self.item.getAxis(side), self._titles[side])

    def style_axis(self, axis: Any, title: str) -> None:
        axis.setPen(self.theme.faint)
        axis.setTextPen(self.theme.faint)
        axis.setLabel(title, color=self.theme.faint, **{"font-size": f"{self._text_pixels}px"})
        axis.resizeEvent()  # centres the new title

    def show_numbers(self, shown: bool) -> None:
        """An empty plot has no scale."""
        for side in self._titles:
            axis = self.item.getAxis(side)
            if axis.style["showValues"] != shown:
                axis.setStyle(showValues=shown)

    def set_title(self, side: str, title: str) -> None:
        if title != self._titles[side]:
            self._titles[side] = title
            self.style_axis(self.item.getAxis(side), title)

    def add(self, item: Any) -> Any:
        self.box.addItem(item, ignoreBounds=True)
        return item
