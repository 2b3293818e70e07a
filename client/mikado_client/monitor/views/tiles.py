"""Rows of small histograms: one per site, or one per step of mikado."""

import math

import numpy as np
from PyQt6.QtCore import QLineF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QColor, QFontMetrics, QMouseEvent, QPainter, QPen
from PyQt6.QtWidgets import QWidget
from pyqtgraph import arrayToQPath

from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor.data.snapshot import Tile
from mikado_client.monitor.views.theme import SELECTED, THEMES, Theme, font

_SMALLEST = 160, 74  # pixels of a site's tile
_TEXT = 16  # pixels of a line
_ALIGN = Qt.AlignmentFlag


class Tiles(QWidget):
    clicked = pyqtSignal(object, bool, arguments=["key", "adds_to_selection"])

    def __init__(self, axes: str, squeeze: bool) -> None:
        """With `squeeze`, tiles shrink until all fit. Otherwise `capacity` says how many do."""
        super().__init__()
        self.tiles: tuple[Tile, ...] = ()
        self.chosen: tuple[int, ...] = ()
        self.notice = ""
        self._axes, self._squeeze = axes, squeeze
        self._theme = THEMES["dark"]
        self.setMinimumHeight(_SMALLEST[1] + _TEXT)

    def set_theme(self, theme: Theme) -> None:
        self._theme = theme
        self.update()

    def draw(self, tiles: tuple[Tile, ...], chosen: tuple[int, ...], notice: str = "") -> None:
        if tiles is not self.tiles or (chosen, notice) != (self.chosen, self.notice):
            self.tiles, self.chosen, self.notice = tiles, chosen, notice
            self.update()

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns."""
        if self._squeeze:
            rows = max(1, math.ceil(len(self.tiles) / max(1, self.width() // 110)))
            return rows, max(3, math.ceil(len(self.tiles) / rows))
        return max(1, (self.height() - _TEXT) // _SMALLEST[1]), max(1, self.width() // _SMALLEST[0])

    @property
    def capacity(self) -> int:
        return math.prod(self.grid)

    def place(self, index: int) -> QRectF:
        rows, columns = self.grid
        width, height = self.width() / columns, (self.height() - _TEXT) / rows
        return QRectF(index % columns * width, index // columns * height, width, height)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        for index, tile in enumerate(self.tiles):
            if event and self.place(index).contains(event.position()):
                self.clicked.emit(tile.key, bool(event.modifiers()))

    def paintEvent(self, event: object) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(self._theme.paper))
            painter.setPen(QColor(self._theme.faint))
            if not self.tiles:
                painter.setFont(font(16))
                painter.drawText(self.rect(), _ALIGN.AlignCenter, self.notice)
                return
            painter.setFont(font(12))
            painter.drawText(
                self.rect(), _ALIGN.AlignBottom | _ALIGN.AlignHCenter, f"{self._axes} {self.notice}"
            )
            for index, tile in enumerate(self.tiles[: self.capacity]):
                self._paint_tile(painter, tile, self.place(index))

    def _paint_tile(self, painter: QPainter, tile: Tile, place: QRectF) -> None:
        theme, inner = self._theme, place.adjusted(7, 4, -7, -2)
        if tile.key in self.chosen:
            painter.setPen(QPen(QColor(SELECTED), 2))
            painter.drawRect(place.adjusted(2, 2, -2, -1))
        painter.setPen(QColor(theme.ink))
        painter.setFont(font(12, bold=True))
        metrics = painter.fontMetrics()
        room = round(inner.width()) - (
            0 if "\n" in tile.note else QFontMetrics(font(11)).horizontalAdvance(tile.note) + 4
        )
        title = (
            tile.title if metrics.horizontalAdvance(tile.title) <= room else tile.title.removeprefix("Site ")
        )
        painter.drawText(inner, _ALIGN.AlignLeft, metrics.elidedText(title, Qt.TextElideMode.ElideLeft, room))
        painter.setPen(QColor(theme.faint))
        painter.setFont(font(11))
        lines = tile.note.split("\n")
        if len(lines) == 1:
            painter.drawText(inner, _ALIGN.AlignRight, tile.note)
        else:
            for line, colour in zip(lines, (theme.faint, theme.unknown, theme.filled), strict=True):
                painter.setPen(QColor(colour))
                painter.drawText(inner, _ALIGN.AlignRight, line)
                inner.setTop(inner.top() + 13)
            inner.setTop(inner.top() - 13)
        area = inner.adjusted(0, _TEXT, 0, -_TEXT + 2)
        first, last = tile.edges[0], tile.edges[-1]

        def across(brightness: float) -> float:
            return float(area.left() + area.width() * np.clip((brightness - first) / (last - first), 0, 1))

        x = np.linspace(area.left(), area.right(), len(tile.edges)).repeat(2)
        stacked = tile.counts[[EMPTY, UNKNOWN, FILLED]].cumsum(0)
        for counts, colour in zip(stacked[::-1], (theme.filled, theme.unknown, theme.empty), strict=True):
            heights = np.ceil(area.height() * np.pad(counts.repeat(2), 1) / max(1, stacked.max()))
            painter.fillPath(arrayToQPath(x, area.bottom() - heights), QColor(colour))
        for values, pen in (
            (tile.thresholds, QPen(QColor(theme.ink), 1, Qt.PenStyle.DashLine)),
            (tile.marks, QPen(QColor(SELECTED), 2)),
        ):
            painter.setPen(pen)
            for value in values:
                painter.drawLine(QLineF(across(value), area.top(), across(value), area.bottom()))
        painter.setPen(QColor(theme.faint))
        painter.drawLine(QLineF(area.bottomLeft(), area.bottomRight()))
        for tick in (0, float(f"{tile.atom:.2g}")):
            painter.drawLine(QLineF(across(tick), area.bottom(), across(tick), area.bottom() + 3))
            text = QRectF(across(tick) - 40, area.bottom() + 2, 80, _TEXT)
            painter.drawText(text, _ALIGN.AlignHCenter, f"{tick:g}")
