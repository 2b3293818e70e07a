"""Marks on the sites of a picture. They differ in shape as well as colour."""

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QImage, QPainter, QPainterPath, QPen, QTransform

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor.views.theme import SELECTED, font

COLOURS = {EMPTY: "#9aa3ad", FILLED: "#ffb000", UNKNOWN: "#56b4e9"}
DOUBT = 0.05  # a site is doubtful if its other label is at least this likely

_ROOM_FOR_SHAPES = 11  # screen pixels between sites
_FEW_SHAPES, _MOST_SHAPES = 150, 3000
_EDGE = QColor(0, 0, 0, 150)  # sets marks off from bright pixels


def labels_of(occupied: Array, probability: Array) -> Array:
    return np.where(np.abs(occupied - probability) >= DOUBT, UNKNOWN, occupied)


class Marks(pg.GraphicsObject):  # type: ignore[misc]
    """Drawn by hand, since a scatter plot takes longer than a frame to update ten thousand points."""

    def __init__(self) -> None:
        super().__init__()
        self.positions, self.labels = np.zeros((0, 2)), np.zeros(0, int)
        self.selected: tuple[int, ...] = ()
        self.occupation: Array | None = None
        """If given, a site with several atoms gets their number."""
        self.dotted = True
        """Whether sites too close for their shapes get dots."""
        self._spacing = 1.0
        self._bounds = QRectF()

    def set_sites(self, positions: Array, spacing: float, labels: Array, selected: tuple[int, ...]) -> None:
        """`positions` are (row, column). `labels` may be empty, to mark only the selection."""
        self.positions, self._spacing, self.labels, self.selected = positions, spacing, labels, selected
        if len(positions):
            rows, columns = positions.T
            bounds = QRectF(QPointF(columns.min(), rows.min()), QPointF(columns.max(), rows.max()))
            margin = 10 * spacing
            self.prepareGeometryChange()
            self._bounds = bounds.adjusted(-margin, -margin, margin, margin)
        self.update()

    def boundingRect(self) -> QRectF:
        return self._bounds

    def paint(self, painter: QPainter, *_: object) -> None:
        to_screen, view = painter.transform(), self.viewRect()
        if view is None or not len(self.positions):
            return
        points = self.positions[:, ::-1] * (to_screen.m11(), to_screen.m22()) + (
            to_screen.dx(),
            to_screen.dy(),
        )
        room = abs(to_screen.m11()) * self._spacing
        area = to_screen.mapRect(view).adjusted(-room, -room, room, room)
        x, y = points.T
        seen = (x > area.left()) & (x < area.right()) & (y > area.top()) & (y < area.bottom())
        painter.setTransform(QTransform())
        radius = min(0.42 * room, 60)
        count = np.count_nonzero(seen)
        roomy = count <= _MOST_SHAPES and room >= (_ROOM_FOR_SHAPES if count > _FEW_SHAPES else 6)
        if len(self.labels):
            empty, filled, doubtful = (
                points[seen & (self.labels == each)] for each in (EMPTY, FILLED, UNKNOWN)
            )
            if roomy:
                _dots(painter, empty, EMPTY, 2 if room < 16 else 3, edged=True)
                _stamp(painter, filled, FILLED, radius)
                if self.occupation is not None:
                    several = seen & (self.occupation > 1)
                    _numbers(painter, points[several], self.occupation[several], radius)
            elif self.dotted:
                _dots(painter, filled, FILLED, min(5, max(1, round(0.4 * room))), edged=room >= 6)
            if roomy or len(doubtful) <= _FEW_SHAPES:
                _stamp(painter, doubtful, UNKNOWN, max(radius, 4))
            elif self.dotted:
                _dots(painter, doubtful, UNKNOWN, min(5, max(2, round(0.4 * room))), edged=room >= 6)
        painter.setPen(QPen(QColor(SELECTED), 2.5))
        half = max(5, min(0.52 * room, 70))
        for site in self.selected:
            if site < len(points):
                painter.drawRect(QRectF(x[site] - half, y[site] - half, 2 * half, 2 * half))


def _dots(painter: QPainter, points: Array, label: int, size: int, edged: bool) -> None:
    if len(points):
        polygon = pg.functions.create_qpolygonf(len(points))
        pg.functions.ndarray_from_qpolygonf(polygon)[:] = np.rint(points)
        if edged:
            painter.setPen(QPen(_EDGE, size + 2))
            painter.drawPoints(polygon)
        painter.setPen(QPen(QColor(COLOURS[label]), size))
        painter.drawPoints(polygon)


def _numbers(painter: QPainter, points: Array, numbers: Array, radius: float) -> None:
    """On a badge at the ring's upper right, where it hides none of the spot's centre."""
    half = min(max(0.5 * radius, 5), 11)
    painter.save()
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setFont(font(round(1.6 * half), bold=True))
    painter.setBrush(QColor(COLOURS[FILLED]))
    painter.setPen(QColor("black"))
    centres = points + 0.75 * radius * np.array([1, -1])
    for (x, y), number in zip(centres.tolist(), numbers.tolist(), strict=True):
        badge = QRectF(x - half, y - half, 2 * half, 2 * half)
        painter.drawEllipse(badge)
        painter.drawText(badge, Qt.AlignmentFlag.AlignCenter, str(number))
    painter.restore()


def _stamp(painter: QPainter, points: Array, label: int, radius: float) -> None:
    """A ring for filled and a diamond for doubtful, drawn once and then copied to each point."""
    density = (painter.device() or QImage()).devicePixelRatioF()
    half = int(radius * 1.2) + 3
    stamp = QImage(
        round(2 * half * density), round(2 * half * density), QImage.Format.Format_ARGB32_Premultiplied
    )
    stamp.setDevicePixelRatio(density)
    stamp.fill(Qt.GlobalColor.transparent)
    shape = QPainterPath()
    if label == FILLED:
        shape.addEllipse(QPointF(0, 0), radius, radius)
    else:
        shape.moveTo(1.2 * radius, 0)
        for x, y in (0, 1), (-1, 0), (0, -1), (1, 0):
            shape.lineTo(1.2 * radius * x, 1.2 * radius * y)
    with QPainter(stamp) as drawing:
        drawing.setRenderHint(QPainter.RenderHint.Antialiasing)
        drawing.translate(half, half)
        width = 1.4 if radius < 7 else 2
        drawing.strokePath(shape, QPen(_EDGE, width + 1.5))
        drawing.strokePath(shape, QPen(QColor(COLOURS[label]), width))
    for x, y in np.rint(points - half).astype(int).tolist():
        painter.drawImage(x, y, stamp)
