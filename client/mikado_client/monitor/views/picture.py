"""The frame with its sites marked, the residual, the running mean and the maps."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QPointF, QRectF, Qt, pyqtSignal
from PyQt6.QtGui import QPainter
from PyQt6.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QTabBar, QToolButton, QWidget

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor import wording
from mikado_client.monitor.snapshot import FIRST_SHADE, Picture, View
from mikado_client.monitor.views.marks import COLOURS, Marks, labels_of
from mikado_client.monitor.views.plot import Plot, plain_label
from mikado_client.monitor.views.theme import Theme, font

_UNSHADED = np.array([[0, 0, 0, 0], [128, 128, 128, 110]], np.uint8)  # NOTHING and NO_VALUE
_GREYS = pg.ColorMap([0, 1], ["#000000", "#e4e4e4"])
_DIVERGING = pg.ColorMap([0, 0.25, 0.5, 0.75, 1], ["#c9ecff", "#2a7fb8", "#101010", "#c4503a", "#ffd9cc"])


def _colours(view: View) -> Any:
    return pg.colormap.get("viridis") if view.is_map else _DIVERGING if view is View.RESIDUAL else _GREYS


class PictureView(QWidget):
    site_clicked = pyqtSignal(object, bool, arguments=["site_or_none", "adds_to_selection"])

    def __init__(self) -> None:
        super().__init__()
        self.picture: Picture | None = None
        self._marked: tuple[tuple[int, ...], Array | None] = (), None
        self._cursor: QPointF | None = None
        self._scale: tuple[object, ...] = ()
        self._framed: object = None

        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        for view in View:
            self.tabs.addTab(view.value)
        self.show_marks = QCheckBox("Marks")
        self.show_marks.setChecked(True)
        self.show_marks.toggled.connect(self._mark)
        self.fit = QToolButton()
        self.fit.setText("Fit")
        self.fit.setToolTip("Show the whole array. Scroll to zoom, and drag to pan.")
        self.fit.clicked.connect(self._show_all)
        self.readout = plain_label(13)
        self._legend = QLabel()
        self._legend.setFont(font(13))

        self.plot = Plot("Column (px)", "Row (px)")
        self.plot.box.setMouseEnabled(True, True)
        self.plot.box.setAspectLocked(True)
        self.plot.box.invertY(True)
        self.plot.item.getAxis("left").setWidth(58)
        self.plot.item.getAxis("bottom").setHeight(40)
        self.image = self.plot.add(pg.ImageItem(axisOrder="row-major"))
        self.marks = self.plot.add(Marks())
        self.bar = pg.ColorBarItem(interactive=False, width=12, colorMapMenu=False)
        self.bar.axis.setStyle(tickFont=font(13), maxTickLevel=0)
        self.bar.axis.enableAutoSIPrefix(False)
        self.bar.axis.setWidth(62)
        self.bar.layout.setContentsMargins(10, 0, 0, 0)
        self.plot.item.layout.addItem(self.bar, 2, 5)
        self.plot.widget.scene().sigMouseMoved.connect(self._hover)
        self.plot.widget.scene().sigMouseClicked.connect(self._click)

        header, footer = QHBoxLayout(), QHBoxLayout()
        header.addWidget(self.tabs, 0, Qt.AlignmentFlag.AlignBottom)
        header.addStretch(1)
        header.addWidget(self.show_marks)
        header.addWidget(self.fit)
        footer.setContentsMargins(4, 2, 6, 0)
        footer.addWidget(self.readout, 1)
        footer.addWidget(self._legend)
        footer.addStrut(20)
        self.plot.place_in(self, header).addLayout(footer)

    @property
    def view(self) -> View:
        return list(View)[self.tabs.currentIndex()]

    @property
    def reduction(self) -> int:
        """Camera pixels per screen pixel, rounded so that the image stays a little finer than the screen."""
        box = self.plot.box
        return max(1, int(box.viewRect().width() / max(1, box.width() * self.devicePixelRatioF()) + 0.25))

    def set_theme(self, theme: Theme) -> None:
        self.plot.set_theme(theme)
        self._scale = ()
        self._redraw()

    def draw(self, picture: Picture | None, selected: tuple[int, ...], step_labels: Array | None) -> None:
        """`step_labels` replace the result's own, to show one of mikado's steps."""
        other_marks = selected != self._marked[0] or step_labels is not self._marked[1]
        self._marked = selected, step_labels
        if picture is not self.picture:
            self.picture = picture
            self._redraw()
        elif other_marks:
            self._mark()

    def leaveEvent(self, event: object) -> None:
        self._cursor = None
        self._read_out()

    def _redraw(self) -> None:
        picture = self.picture
        for item in (self.image, self.bar):
            item.setVisible(picture is not None)
        self.plot.show_numbers(picture is not None)
        if picture is not None:
            shading = picture.shading
            self._show_scale(picture)
            self.image.setImage(shading.indices, autoLevels=False)
            height, width = np.multiply(shading.indices.shape, shading.step)
            self.image.setRect(QRectF(shading.corner[1], shading.corner[0], width, height))
            # A refit moves the sites a little, which is no reason to undo the user's zoom.
            framed = (
                (len(picture.array), picture.array.calibration.camera.shape)
                if picture.array
                else picture.values.shape
            )
            if framed != self._framed:
                self._framed = framed
                self._show_all()
        self._mark()

    def _show_scale(self, picture: Picture) -> None:
        scale = picture.view, picture.shading.levels
        if scale == self._scale:
            return
        if scale[:1] != self._scale[:1]:
            colours = _colours(picture.view)
            shades = colours.getLookupTable(nPts=256 - FIRST_SHADE, alpha=True)
            self.image.setLookupTable(np.vstack([_UNSHADED, shades]))
            self.bar.setColorMap(colours)
            self.plot.style_axis(
                self.bar.axis,
                f"{picture.view.value} (%)" if picture.unit == "%" else picture.unit.capitalize(),
            )
            self.plot.widget.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, picture.view.is_map)
        self.bar.setLevels(picture.shading.levels)
        self._scale = scale

    def _show_all(self) -> None:
        if self.picture and (array := self.picture.array):
            rows, columns = zip(array.first, array.last, strict=True)
        elif self.picture:
            rows, columns = ((-0.5, size - 0.5) for size in self.picture.values.shape)
        else:
            return
        self.plot.box.setRange(xRange=columns, yRange=rows, padding=0.01)

    def _shift(self) -> Array:
        return self.picture.result.shift if self.picture and self.picture.result else np.zeros(2)

    def _mark(self) -> None:
        picture, (selected, labels) = self.picture, self._marked
        doubtful = "doubtful" if labels is None else "unknown"
        array, result = (picture.array, picture.result) if picture else (None, None)
        if not (result and self.show_marks.isChecked()):
            labels = np.zeros(0, int)
        elif labels is None:
            labels = labels_of(result.occupied, result.probability)
        self.marks.setVisible(array is not None)
        self.marks.dotted = not (picture and picture.view is View.RESIDUAL)  # dots would pass for its pixels
        if array:
            self.marks.set_sites(array.sites + self._shift(), array.spacing, labels, selected)
        keys = (FILLED, "○", "filled"), (EMPTY, "▪", "empty"), (UNKNOWN, "◇", doubtful)
        legend = " &nbsp;".join(
            f"<b style='color:{COLOURS[key]}'>{sign}</b> {word}" for key, sign, word in keys
        )
        self._legend.setText(legend if len(labels) else "")
        self._read_out()

    def _hover(self, position: QPointF) -> None:
        self._cursor = position if self.plot.box.sceneBoundingRect().contains(position) else None
        self._read_out()

    def _under(self, position: QPointF) -> tuple[Array, int | None]:
        """The (row, column) at a place in the scene, and the site there."""
        place = self.plot.box.mapSceneToView(position)
        point = np.array([place.y(), place.x()])
        array = self.picture.array if self.picture else None
        return point, array.site_at(point - self._shift()) if array else None

    def _click(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton and self.plot.box.sceneBoundingRect().contains(
            event.scenePos()
        ):
            self.site_clicked.emit(self._under(event.scenePos())[1], bool(event.modifiers()))

    def _read_out(self) -> None:
        picture = self.picture
        text = _values_at(picture, *self._under(self._cursor)) if picture and self._cursor is not None else ""
        self._legend.setVisible(not text)
        self.readout.setText(text or (wording.one_line(picture.caption) if picture else "No frame yet"))


def _values_at(picture: Picture, point: Array, site: int | None) -> str:
    if picture.view.is_map:
        if site is None:
            return ""
        value = picture.values[site]
        return f"Site {site}: " + (f"{value:.4g} {picture.unit}" if math.isfinite(value) else "no data")
    index = np.floor(point - picture.shading.corner).astype(int)
    if (index < 0).any() or (index >= picture.values.shape).any():
        return ""
    row, column = np.floor(point + 0.5).astype(int)
    unit = picture.unit.replace("photoelectrons", "e⁻")
    text = f"Row {row}, column {column}: {picture.values[tuple(index)]:.5g} {unit}"
    if site is not None:
        text += f".  Site {site}"
        if result := picture.result:
            text += f": {result.brightness[site]:.4g} e⁻, P(filled) = {result.probability[site]:.3f}"
    return text
