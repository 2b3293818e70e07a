"""The colour scale of a picture, whose ends can be dragged or typed."""

from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QPointF, Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent
from PyQt6.QtWidgets import QInputDialog

from mikado_client.monitor.data.snapshot import Levels
from mikado_client.monitor.views.plot import Plot
from mikado_client.monitor.views.theme import font

_LARGEST = 1e30  # shades are worked out in single precision


class ColourBar(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    moved = pyqtSignal(object, arguments=["levels"])
    refused = pyqtSignal(str, arguments=["why"])

    def __init__(self) -> None:
        super().__init__()
        self.levels: Levels = 0.0, 1.0
        self.bar = pg.ColorBarItem(interactive=False, width=14, colorMapMenu=False)
        self.bar.axis.setStyle(tickFont=font(13), maxTickLevel=0)
        self.bar.axis.enableAutoSIPrefix(False)
        self.bar.axis.setWidth(62)
        self.addItem(self.bar)
        self.ci.layout.setContentsMargins(0, 8, 0, 44)
        self.setFixedWidth(88)
        self.setMinimumHeight(1)
        self.setCursor(Qt.CursorShape.SizeVerCursor)
        self.setToolTip("Drag the upper or lower half to move that end. Double-click to type both.")
        self._grabbed: tuple[float, bool, Levels] | None = None

    def show_scale(self, levels: Levels) -> None:
        if levels != self.levels:
            self.levels = levels
            self.bar.setLevels(levels)

    def style_like(self, plot: Plot, colours: Any, title: str) -> None:
        self.bar.setColorMap(colours)
        plot.style_axis(self.bar.axis, title)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        height = self._height(event.position())
        self._grabbed = height, height > 0.5, self.levels

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        """The value that was grabbed follows the pointer, and the far end stays."""
        if self._grabbed:
            start, upper, (low, high) = self._grabbed
            now = self._height(event.position())
            stretch = (high - low) * (start / max(now, 0.02) if upper else (1 - start) / max(1 - now, 0.02))
            self._move((low, low + stretch) if upper else (high - stretch, high))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        self._grabbed = None

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        dialog = QInputDialog(self)
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setWindowTitle("Colour scale")
        dialog.setLabelText("The lowest and the highest value:")
        dialog.setTextValue(" ".join(f"{end:.5g}" for end in self.levels))
        dialog.textValueSelected.connect(self._typed)
        dialog.open()

    def _typed(self, text: str) -> None:
        try:
            low, high = (float(word.rstrip(",;").replace(",", ".")) for word in text.split())
        except ValueError:
            low = high = 0
        if not self._move((low, high)):
            self.refused.emit("The colour scale takes two numbers, the lower first, such as 100 250.")

    def _move(self, levels: Levels) -> bool:
        low, high = levels
        if usable := -_LARGEST < low < high < _LARGEST and high - low > 1e-6 * max(abs(low), abs(high), 1e-6):
            self.moved.emit(levels)
        return usable

    def _height(self, position: QPointF) -> float:
        """0 at the bar's foot and 1 at its top."""
        bar = self.bar.getViewBox().sceneBoundingRect()
        return float((bar.bottom() - position.y()) / max(1, bar.height()))
