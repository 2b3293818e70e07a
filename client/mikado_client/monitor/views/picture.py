"""A shot's images, the frame with its sites marked, the residual, the running mean and the maps."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QTabBar, QToolButton, QWidget

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import FIRST_SHADE, Levels, Picture, ShotPictures, View
from mikado_client.monitor.views.colour_bar import ColourBar
from mikado_client.monitor.views.marks import COLOURS, STRAY_COLOUR, Marking
from mikado_client.monitor.views.plot import place_under, plain_label
from mikado_client.monitor.views.shot_grid import Pane, ShotGrid
from mikado_client.monitor.views.strips import Strip, Strips
from mikado_client.monitor.views.theme import Theme, font
from mikado_client.statistics.shots import Source

_UNSHADED = np.array([[0, 0, 0, 0], [128, 128, 128, 110]], np.uint8)  # NOTHING and NO_VALUE
_GREYS = pg.ColorMap([0, 1], ["#000000", "#e4e4e4"])
_DIVERGING = pg.ColorMap([0, 0.25, 0.5, 0.75, 1], ["#c9ecff", "#2a7fb8", "#101010", "#c4503a", "#ffd9cc"])


def _colours(view: View) -> Any:
    return pg.colormap.get("viridis") if view.is_map else _DIVERGING if view is View.RESIDUAL else _GREYS


def _look_up_table(view: View) -> Array:
    return np.vstack([_UNSHADED, _colours(view).getLookupTable(nPts=256 - FIRST_SHADE, alpha=True)])


class PictureView(QWidget):
    site_clicked = pyqtSignal(object, bool, arguments=["site_or_none", "adds_to_selection"])

    def __init__(self) -> None:
        super().__init__()
        self.picture: Picture | None = None
        self.shot: ShotPictures | None = None
        self.chosen_view: View | None = None
        """None until the user has picked one."""
        self._source: Source | None = None
        self._selected: tuple[int, ...] = ()
        self._step_labels: Array | None = None
        self._working = False
        self._cursor: tuple[Pane | None, Array | None] = None, None
        self._coloured: View | None = None
        self._colours, self._greys = _UNSHADED, _look_up_table(View.FRAME)
        self._fixed: dict[View, Levels] = {}
        self._framed: object = None

        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        for view in View:
            self.tabs.addTab(view.value)
        self.tabs.setCurrentIndex(list(View).index(View.FRAME))
        self.show_numbers = QCheckBox("Numbers")
        self.show_numbers.setToolTip("Write each site's number, or its name in the layout")
        self.show_numbers.toggled.connect(self._mark)
        self.show_marks = QCheckBox("Marks")
        self.show_marks.setChecked(True)
        self.show_marks.toggled.connect(self._mark)
        self.fixed = QCheckBox("Fix scale")
        self.fixed.setToolTip("Keep this view's colour scale as it is. Dragging the scale fixes it too.")
        self.fixed.clicked.connect(lambda fixed: self._fix(self.scale.levels if fixed else None))
        for signal in self.tabs.currentChanged, self.tabs.tabBarClicked:
            signal.connect(self._choose_view)
        self.fit = QToolButton()
        self.fit.setText("Fit")
        self.fit.setToolTip("Show the whole array. Scroll to zoom, and drag to pan.")
        self.fit.clicked.connect(self._show_all)
        self.readout = plain_label(13)
        self._legend = QLabel()
        self._legend.setFont(font(13))

        self.strips, self.scale, self.canvas = Strips(), ColourBar(), QWidget()
        self.grid = ShotGrid()
        self.grid.hide()
        self.grid.hovered.connect(self._hover)
        self.grid.site_clicked.connect(self.site_clicked)
        self.strips.hovered.connect(lambda point: self._hover(None, point))
        self.strips.clicked.connect(
            lambda point, adds: self.site_clicked.emit(self.picture and self.picture.site_at(point), adds)
        )
        self.strips.refolded.connect(self._redraw)
        self.scale.moved.connect(self._fix)
        row = QHBoxLayout(self.canvas)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        row.addWidget(self.strips, 1)
        row.addWidget(self.scale)
        row.addWidget(self.grid, 1)

        header, footer = QHBoxLayout(), QHBoxLayout()
        header.addWidget(self.tabs, 0, Qt.AlignmentFlag.AlignBottom)
        header.addStretch(1)
        header.addWidget(self.show_marks)
        header.addWidget(self.show_numbers)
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
        boxes, density = [strip.box for strip in self._in_sight], self.devicePixelRatioF()
        finest = min((box.viewRect().width() / max(1, box.width() * density) for box in boxes), default=1)
        return max(1, int(finest + 0.25))

    @property
    def levels(self) -> Levels | None:
        """Where the user has fixed this view's."""
        return self._fixed.get(self.view)

    @property
    def _in_sight(self) -> list[Strip]:
        """The plots that show an image."""
        if self.view is View.SHOT:
            return [pane.strip for pane in self.grid.shown if pane.image and pane.image.picture]
        return self.strips.shown

    def set_theme(self, theme: Theme) -> None:
        for strip in self.strips.all:
            strip.set_theme(theme)
        self.grid.set_theme(theme)
        self.scale.setBackground(theme.paper)
        self._coloured = None
        self._redraw()

    def open(self, view: View) -> None:
        self.tabs.setCurrentIndex(list(View).index(view))

    def offer_the_shot(self) -> None:
        """For shots of several images, unless the user has picked a view."""
        if self.chosen_view is None and self.view is not View.SHOT:
            self.open(View.SHOT)
            self.chosen_view = None

    def draw(self, picture: Picture | None, shot: ShotPictures | None, working: bool) -> None:
        """While `working`, those are still of the view before."""
        if picture is not self.picture or shot is not self.shot or working != self._working:
            self.picture, self.shot, self._working = picture, shot, working
            self._redraw()
        elif self.show_numbers.isChecked():  # whether they fit changes with the zoom
            self._read_out()

    def select(self, source: Source | None, sites: tuple[int, ...], step_labels: Array | None) -> None:
        """`step_labels` replace the result's own, to show one of mikado's steps."""
        if (source, sites) != (self._source, self._selected) or step_labels is not self._step_labels:
            self._source, self._selected, self._step_labels = source, sites, step_labels
            self._mark()

    def leaveEvent(self, event: object) -> None:
        self._hover(None, None)

    def _choose_view(self, index: int) -> None:
        if index < 0:  # a click beside the tabs
            return
        self.chosen_view = list(View)[index]
        self.fixed.setChecked(self.view in self._fixed)
        for widget in self.strips, self.scale, self.fixed:
            widget.setVisible(self.view is not View.SHOT)
        self.grid.setVisible(self.view is View.SHOT)
        self._redraw()

    def _fix(self, levels: Levels | None) -> None:
        self._fixed.pop(self.view, None)
        if levels and self.picture and self.picture.view is self.view:
            self._fixed[self.view] = levels
        self.fixed.setChecked(self.view in self._fixed)

    def _redraw(self) -> None:
        picture = None if self._working else self.picture
        if picture and picture.array:
            self.show_numbers.setText("Names" if picture.array.layout else "Numbers")
        if self.view is View.SHOT:
            self.grid.draw(None if self._working else self.shot, self._greys)
        else:
            self.scale.bar.setOpacity(picture is not None)  # hidden, it would lose its place in the layout
            if picture is not None:
                self._show_scale(picture)
                if picture.scene != self._framed:
                    self._framed = picture.scene
                    self._show_all()
            smooth = picture is not None and picture.view.is_map
            self.strips.show_image(picture.shading if picture else None, self._colours, smooth)
        self._mark()

    def _show_scale(self, picture: Picture) -> None:
        if picture.view is not self._coloured:
            self._coloured, self._colours = picture.view, _look_up_table(picture.view)
            title = f"{picture.view.value} (%)" if picture.unit == "%" else picture.unit.capitalize()
            self.scale.style_like(self.strips.all[0], _colours(picture.view), title)
        self.scale.show_scale(picture.shading.levels)

    def _show_all(self) -> None:
        if self.view is View.SHOT:
            self.grid.show_whole()
        elif self.picture:
            self.strips.show_whole(*self.picture.extent)

    def _mark(self) -> None:
        marking = Marking(self._selected, self.show_marks.isChecked(), self.show_numbers.isChecked())
        if self.view is View.SHOT:
            self.grid.mark(self._source, marking, self._step_labels)
        else:
            for strip in self.strips.shown:
                strip.marks.mark(None if self._working else self.picture, marking, self._step_labels)
        doubtful = "doubtful" if self._step_labels is None else "unknown"
        keys = (FILLED, "○", "filled"), (EMPTY, "▪", "empty"), (UNKNOWN, "◇", doubtful)
        legend = " &nbsp;".join(
            f"<b style='color:{COLOURS[key]}'>{sign}</b> {word}" for key, sign, word in keys
        )
        if any(len(strip.marks.strays) for strip in self._in_sight):
            legend += f" &nbsp;<b style='color:{STRAY_COLOUR}'>◌</b> stray"
        self._legend.setText(legend if any(len(strip.marks.labels) for strip in self._in_sight) else "")
        self._read_out()

    def _hover(self, pane: Pane | None, point: Array | None) -> None:
        self._cursor = pane, point
        self._read_out()

    def _read_out(self) -> None:
        pane, point = self._cursor
        picture = pane.image.picture if pane and pane.image else self.picture
        text = _values_at(picture, point) if picture and point is not None and not self._working else ""
        self._legend.setVisible(not text)
        self.readout.setText(text or self._caption())

    def _caption(self) -> str:
        shown = self.shot if self.view is View.SHOT else self.picture
        if self._working or shown is None:
            return wording.WORKING if self._working else "No frame yet"
        marks = [strip.marks for strip in self._in_sight if strip.marks.isVisible()]
        cramped = self.show_numbers.isChecked() and marks and not marks[0].number_size
        advice = f"Zoom in to see the {self.show_numbers.text().lower()}. "
        return advice * bool(cramped) + wording.one_line(shown.caption)


def _values_at(picture: Picture, point: Array) -> str:
    array, site = picture.array, picture.site_at(point)
    if array and array.is_stray_at(point - picture.shift):
        return "A stray trap. The layout does not list it, so it has no number and is in no result."
    if picture.view.is_map:
        if array is None or site is None:
            return ""
        value = picture.values[site]
        figure = f"{value:.4g} {picture.unit}" if math.isfinite(value) else "no data"
        return f"{array.about(site)}: {figure}"
    index = np.floor(point - picture.shading.corner).astype(int)
    if (index < 0).any() or (index >= picture.values.shape).any():
        return ""
    row, column = np.floor(point + 0.5).astype(int)
    unit = picture.unit.replace("photoelectrons", "e⁻")
    pixel = f"Row {row}, column {column}: {picture.values[tuple(index)]:.5g} {unit}"
    if array is None or site is None:
        return pixel
    text = array.about(site)
    if result := picture.result:
        text += f": {result.brightness[site]:.4g} e⁻, P(filled) = {result.probability[site]:.3f}"
        if (atoms := result.occupation[site]) > 1:
            text += f", {atoms} atoms"
    # A narrow window cuts the line short. With a layout, the site matters more than the pixel.
    return f"{text}.  {pixel}" if array.layout else f"{pixel}.  {text}"
