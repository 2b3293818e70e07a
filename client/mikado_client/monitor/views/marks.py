"""Marks on the sites of a picture. They differ in shape as well as colour."""

from typing import NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QFontMetrics, QImage, QPainter, QPainterPath, QPen, QTransform

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor.data.snapshot import Picture, View
from mikado_client.monitor.views.theme import SELECTED, font

COLOURS = {EMPTY: "#9aa3ad", FILLED: "#ffb000", UNKNOWN: "#56b4e9"}
STRAY_COLOUR = "#e879f9"
DOUBT = 0.05  # a site is doubtful if its other label is at least this likely

_ROOM_FOR_SHAPES = 11  # screen pixels between sites
_NUMBER_PIXELS = 9, 14  # the least readable size of a site's number, and the largest
_NUMBER_SHARE = 0.33  # of the distance between sites, so that it hides little of the atom
_FEW_SHAPES, _MOST_SHAPES = 150, 3000
_EDGE = QColor(0, 0, 0, 150)  # sets marks off from bright pixels


def labels_of(occupied: Array, probability: Array) -> Array:
    return np.where(np.abs(occupied - probability) >= DOUBT, UNKNOWN, occupied)


class Marking(NamedTuple):
    """What the user wants marked."""

    selected: tuple[int, ...] = ()
    atoms: bool = True
    numbers: bool = False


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
        self.numbered = False
        """Whether to write the sites' names, where there is room. Without a layout, those are numbers."""
        self.names: tuple[str, ...] = ()
        self.strays = np.zeros((0, 2))
        self._longest_name = ""
        self._spacing, self._shown = 1.0, np.zeros(0, bool)
        self._bounds = QRectF()

    def mark(self, picture: Picture | None, marking: Marking, step_labels: Array | None = None) -> None:
        """`step_labels` replace the result's own, to show one of mikado's steps."""
        self.labels, self.occupation = np.zeros(0, int), None
        self.setVisible(bool(picture and picture.array))
        if not (picture and picture.array):
            return
        if picture.result and marking.atoms:
            if step_labels is None:
                self.labels = labels_of(picture.result.occupied, picture.result.probability)
                self.occupation = picture.result.occupation
            else:
                self.labels = step_labels
        self.dotted = picture.view is not View.RESIDUAL  # dots would pass for its pixels
        self.selected, self.numbered = marking.selected, marking.numbers
        self._shown = picture.array.is_shown
        self.names, self._longest_name = picture.array.names, picture.array.longest_name
        self.positions = picture.array.sites + picture.shift
        self.strays = picture.array.strays + picture.shift if marking.atoms else np.zeros((0, 2))
        positions = np.vstack([self.positions, self.strays])
        spacing = self._spacing = picture.array.spacing
        if len(positions):
            rows, columns = positions.T
            bounds = QRectF(QPointF(columns.min(), rows.min()), QPointF(columns.max(), rows.max()))
            margin = 10 * spacing
            self.prepareGeometryChange()
            self._bounds = bounds.adjusted(-margin, -margin, margin, margin)
        self.update()

    @property
    def number_size(self) -> int | None:
        """In screen pixels. None where the sites' names would run into each other."""
        pixel = self.pixelWidth()
        room = self._spacing / pixel if pixel else 0
        for size in range(int(np.clip(_NUMBER_SHARE * room, *_NUMBER_PIXELS)), _NUMBER_PIXELS[0] - 1, -1):
            if max(QFontMetrics(font(size)).horizontalAdvance(self._longest_name), size) + 3 <= room:
                return size
        return None

    def boundingRect(self) -> QRectF:
        return self._bounds

    def paint(self, painter: QPainter, *_: object) -> None:
        to_screen, view = painter.transform(), self.viewRect()
        if view is None or not len(self.positions):
            return
        scale, origin = (to_screen.m11(), to_screen.m22()), (to_screen.dx(), to_screen.dy())
        points = self.positions[:, ::-1] * scale + origin
        room = abs(to_screen.m11()) * self._spacing
        area = to_screen.mapRect(view).adjusted(-room, -room, room, room)
        x, y = points.T
        seen = (x > area.left()) & (x < area.right()) & (y > area.top()) & (y < area.bottom()) & self._shown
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
        _dashed_rings(painter, self.strays[:, ::-1] * scale + origin, max(radius, 4))
        if self.numbered and (size := self.number_size):
            _site_names(
                painter, points[seen], [self.names[site] for site in np.flatnonzero(seen)], room, size
            )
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


def _dashed_rings(painter: QPainter, points: Array, radius: float) -> None:
    """Around stray traps, whether or not they hold an atom."""
    painter.save()
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(QPen(QColor(STRAY_COLOUR), 1.5, Qt.PenStyle.DashLine))
    for x, y in points.tolist():
        painter.drawEllipse(QPointF(x, y), radius, radius)
    painter.restore()


def _site_names(painter: QPainter, points: Array, names: list[str], room: float, size: int) -> None:
    """At each site's upper left, on a dark ground. An atom's number stands at the right."""
    painter.setFont(font(size))
    painter.setPen(QColor("white"))
    metrics, reach = painter.fontMetrics(), min(0.5 * room, 60)
    for (x, y), name in zip(points.tolist(), names, strict=True):
        label = QRectF(x - reach, y - reach, metrics.horizontalAdvance(name) + 2, size)
        painter.fillRect(label, _EDGE)
        painter.drawText(label, Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextDontClip, name)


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
