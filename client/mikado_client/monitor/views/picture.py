"""The frame with its sites marked, the residual, the running mean and the maps."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QTabBar, QToolButton, QWidget

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import FIRST_SHADE, Levels, Picture, View
from mikado_client.monitor.views.colour_bar import ColourBar
from mikado_client.monitor.views.marks import COLOURS, labels_of
from mikado_client.monitor.views.plot import place_under, plain_label
from mikado_client.monitor.views.strips import Strips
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
        self._cursor: Array | None = None
        self._coloured: View | None = None
        self._colours = _UNSHADED
        self._fixed: dict[View, Levels] = {}
        self._framed: object = None

        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        for view in View:
            self.tabs.addTab(view.value)
        self.show_marks = QCheckBox("Marks")
        self.show_marks.setChecked(True)
        self.show_marks.toggled.connect(self._mark)
        self.fixed = QCheckBox("Fix scale")
        self.fixed.setToolTip("Keep this view's colour scale as it is. Dragging the scale fixes it too.")
        self.fixed.clicked.connect(lambda fixed: self._fix(self.scale.levels if fixed else None))
        self.tabs.currentChanged.connect(lambda: self.fixed.setChecked(self.view in self._fixed))
        self.fit = QToolButton()
        self.fit.setText("Fit")
        self.fit.setToolTip("Show the whole array. Scroll to zoom, and drag to pan.")
        self.fit.clicked.connect(self._show_all)
        self.readout = plain_label(13)
        self._legend = QLabel()
        self._legend.setFont(font(13))

        self.strips, self.scale, self.canvas = Strips(), ColourBar(), QWidget()
        self.strips.hovered.connect(self._hover)
        self.strips.clicked.connect(lambda point, adds: self.site_clicked.emit(self._site_at(point), adds))
        self.strips.refolded.connect(self._redraw)
        self.scale.moved.connect(self._fix)
        row = QHBoxLayout(self.canvas)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        row.addWidget(self.strips, 1)
        row.addWidget(self.scale)

        header, footer = QHBoxLayout(), QHBoxLayout()
        header.addWidget(self.tabs, 0, Qt.AlignmentFlag.AlignBottom)
        header.addStretch(1)
        header.addWidget(self.show_marks)
        header.addWidget(self.fit)
        footer.setContentsMargins(4, 2, 6, 0)
        footer.addWidget(self.readout, 1)
        footer.addWidget(self._legend)
        footer.addStrut(20)
        footer.addSpacing(12)
        footer.addWidget(self.fixed)
        place_under(header, self.canvas, self).addLayout(footer)

    @property
    def view(self) -> View:
        return list(View)[self.tabs.currentIndex()]

    @property
    def reduction(self) -> int:
        """Camera pixels per screen pixel, rounded so that the image stays a little finer than the screen."""
        boxes, density = [strip.box for strip in self.strips.shown], self.devicePixelRatioF()
        return max(
            1, int(min(box.viewRect().width() / max(1, box.width() * density) for box in boxes) + 0.25)
        )

    @property
    def levels(self) -> Levels | None:
        """Where the user has fixed this view's."""
        return self._fixed.get(self.view)

    def set_theme(self, theme: Theme) -> None:
        for strip in self.strips.all:
            strip.set_theme(theme)
        self.scale.setBackground(theme.paper)
        self._coloured = None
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
        self._hover(None)

    def _fix(self, levels: Levels | None) -> None:
        self._fixed.pop(self.view, None)
        if levels and self.picture and self.picture.view is self.view:
            self._fixed[self.view] = levels
        self.fixed.setChecked(self.view in self._fixed)

    def _redraw(self) -> None:
        picture = self.picture
        self.scale.bar.setOpacity(picture is not None)  # hidden, it would lose its place in the layout
        if picture is not None:
            self._show_scale(picture)
            # A refit moves the sites a little, which is no reason to undo the user's zoom.
            framed = (
                (len(picture.array), picture.array.calibration.camera.shape)
                if picture.array
                else picture.values.shape
            )
            if framed != self._framed:
                self._framed = framed
                self._show_all()
        smooth = picture is not None and picture.view.is_map
        self.strips.show_image(picture.shading if picture else None, self._colours, smooth)
        self._mark()

    def _show_scale(self, picture: Picture) -> None:
        if picture.view is not self._coloured:
            self._coloured, colours = picture.view, _colours(picture.view)
            self._colours = np.vstack([_UNSHADED, colours.getLookupTable(nPts=256 - FIRST_SHADE, alpha=True)])
            title = f"{picture.view.value} (%)" if picture.unit == "%" else picture.unit.capitalize()
            self.scale.style_like(self.strips.all[0], colours, title)
        self.scale.show_scale(picture.shading.levels)

    def _show_all(self) -> None:
        if self.picture and (array := self.picture.array):
            self.strips.show_whole(array.first, array.last)
        elif self.picture:
            self.strips.show_whole(np.full(2, -0.5), np.subtract(self.picture.values.shape, 0.5))

    def _shift(self) -> Array:
        return self.picture.result.shift if self.picture and self.picture.result else np.zeros(2)

    def _mark(self) -> None:
        picture, (selected, labels) = self.picture, self._marked
        doubtful = "doubtful" if labels is None else "unknown"
        array, result = (picture.array, picture.result) if picture else (None, None)
        occupation = None
        if not (result and self.show_marks.isChecked()):
            labels = np.zeros(0, int)
        elif labels is None:
            labels, occupation = labels_of(result.occupied, result.probability), result.occupation
        for marks in (strip.marks for strip in self.strips.shown):
            marks.setVisible(array is not None)
            marks.dotted = not (picture and picture.view is View.RESIDUAL)  # dots would pass for its pixels
            marks.occupation = occupation
            if array:
                marks.set_sites(array.sites + self._shift(), array.spacing, labels, selected)
        keys = (FILLED, "○", "filled"), (EMPTY, "▪", "empty"), (UNKNOWN, "◇", doubtful)
        legend = " &nbsp;".join(
            f"<b style='color:{COLOURS[key]}'>{sign}</b> {word}" for key, sign, word in keys
        )
        self._legend.setText(legend if len(labels) else "")
        self._read_out()

    def _hover(self, point: Array | None) -> None:
        self._cursor = point
        self._read_out()

    def _site_at(self, point: Array) -> int | None:
        array = self.picture.array if self.picture else None
        return array.site_at(point - self._shift()) if array else None

    def _read_out(self) -> None:
        picture, point = self.picture, self._cursor
        text = _values_at(picture, point, self._site_at(point)) if picture and point is not None else ""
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
            if (atoms := result.occupation[site]) > 1:
                text += f", {atoms} atoms"
    return text
