"""An image with its marks. A long, thin one is cut into strips that lie side by side, like lines of text."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QPainter
from PyQt6.QtWidgets import QBoxLayout, QWidget

from mikado.arrays import Array
from mikado_client.monitor.data.snapshot import Shading
from mikado_client.monitor.views.marks import Marks
from mikado_client.monitor.views.plot import Plot

MOST_STRIPS = 4
_WORTH_A_CUT = 1.3  # the gain in magnification for which one more strip is made
_AXES = np.array([[40, 58], [22, 40]])  # screen pixels of the bottom and left axes, with and without a title
_MARGINS = 14
_OVERLAP = 0.04  # of a strip, at each end, so that a site at a cut is seen whole


class Strip(Plot):
    def __init__(self) -> None:
        super().__init__("Column (px)", "Row (px)")
        self.box.setMouseEnabled(True, True)
        self.box.setAspectLocked(True)
        self.box.invertY(True)
        self.image = self.add(pg.ImageItem(axisOrder="row-major"))
        self.marks = self.add(Marks())
        self.widget.setMinimumSize(1, 1)
        self.set_titles(True, True)

    def set_titles(self, bottom: bool, left: bool) -> None:
        self.set_title("bottom", "Column (px)" * bottom)
        self.set_title("left", "Row (px)" * left)
        self.item.getAxis("bottom").setHeight(int(_AXES[int(not bottom), 0]))
        self.item.getAxis("left").setWidth(int(_AXES[int(not left), 1]))

    def show_image(self, shading: Shading | None, colours: Array, smooth: bool = False) -> None:
        self.image.setVisible(shading is not None)
        if shading is not None:
            self.widget.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, smooth)
            self.image.setImage(shading.indices, autoLevels=False, lut=colours)
            height, width = np.multiply(shading.indices.shape, shading.step)
            self.image.setRect(QRectF(shading.corner[1], shading.corner[0], width, height))

    def clicked_place(self, event: Any) -> Array | None:
        """The (row, column) of a click with the left button."""
        return self.place(event.scenePos()) if event.button() == Qt.MouseButton.LeftButton else None

    def place(self, position: Any) -> Array | None:
        """The (row, column) under a point of the scene."""
        place = self.box.mapSceneToView(position)
        return np.array([place.y(), place.x()]) if self.box.sceneBoundingRect().contains(position) else None


class Strips(QWidget):
    hovered = pyqtSignal(object, arguments=["row_and_column_or_none"])
    clicked = pyqtSignal(object, bool, arguments=["row_and_column", "with_a_modifier"])
    refolded = pyqtSignal(arguments=[])

    def __init__(self) -> None:
        super().__init__()
        self.all = [Strip() for _ in range(MOST_STRIPS)]
        self.shown = self.all[:1]
        self._extent: tuple[Array, Array] | None = None
        self._along, self._zoomed = 1, False
        self._layout = QBoxLayout(QBoxLayout.Direction.TopToBottom, self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setSpacing(0)
        for strip in self.all:
            self._layout.addWidget(strip.widget, 1)
            strip.widget.setVisible(strip in self.shown)
            strip.widget.scene().sigMouseMoved.connect(lambda at, s=strip: self.hovered.emit(s.place(at)))
            strip.widget.scene().sigMouseClicked.connect(lambda event, s=strip: self._click(s, event))
            strip.box.sigRangeChangedManually.connect(self._note_zoom)
            strip.box.sigResized.connect(self._set_ranges)

    def show_whole(self, first: Array, last: Array) -> None:
        """Fit all from one corner to the other, as (row, column), into the room."""
        self._extent, self._zoomed = (first, last), False
        size, room = last - first, np.array([self.height(), self.width()])
        along = int(np.argmax(size / room.clip(1)))

        def magnification(count: int) -> float:
            parts = np.where(np.arange(2) == along, count, 1)
            return float(((room / parts[::-1] - _AXES[int(count > 1)] - _MARGINS) / (size / parts)).min())

        count = 1
        for more in range(2, MOST_STRIPS + 1):
            if magnification(more) > _WORTH_A_CUT * max(0, magnification(count)):
                count = more
        self._along, direction = along, QBoxLayout.Direction
        self._layout.setDirection(direction.TopToBottom if along else direction.LeftToRight)
        changed, self.shown = count != len(self.shown), self.all[:count]
        for number, strip in enumerate(self.all):
            strip.widget.setVisible(number < count)
            strip.set_titles(count == 1, count == 1)
        self._set_ranges()
        if changed:
            self.refolded.emit()

    def show_image(self, shading: Shading | None, colours: Array, smooth: bool) -> None:
        for strip in self.shown:
            strip.show_image(shading, colours, smooth)
            strip.show_numbers(shading is not None)

    def resizeEvent(self, event: object) -> None:
        if self._extent and not self._zoomed:
            self.show_whole(*self._extent)

    def _set_ranges(self) -> None:
        if self._extent is None or self._zoomed:
            return
        first, last = self._extent
        cuts = np.linspace(first[self._along], last[self._along], len(self.shown) + 1)
        for strip, ends in zip(self.shown, np.column_stack([cuts[:-1], cuts[1:]]), strict=True):
            ends += np.ptp(ends) * _OVERLAP * np.array([-1, 1]) * (len(self.shown) > 1)
            ranges = [ends if axis == self._along else (first[axis], last[axis]) for axis in range(2)]
            strip.box.setRange(xRange=ranges[1], yRange=ranges[0], padding=0.01)

    def _note_zoom(self) -> None:
        self._zoomed = True

    def _click(self, strip: Strip, event: Any) -> None:
        if (place := strip.clicked_place(event)) is not None:
            self.clicked.emit(place, bool(event.modifiers()))
