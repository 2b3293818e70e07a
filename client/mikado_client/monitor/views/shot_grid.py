"""A shot's images side by side. They zoom and pan together, and each has its own grey scale."""

import math
from typing import Any

import numpy as np
from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QMouseEvent
from PyQt6.QtWidgets import QFrame, QGridLayout, QHBoxLayout, QSizePolicy, QVBoxLayout, QWidget

from mikado.arrays import Array
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import ShotImage, ShotPictures
from mikado_client.monitor.views.marks import Marking
from mikado_client.monitor.views.plot import plain_label
from mikado_client.monitor.views.strips import Strip
from mikado_client.monitor.views.theme import THEMES, Theme
from mikado_client.statistics.shots import Source

_TITLE = 20  # screen pixels
_WORTH_A_ROW = 1.2  # the gain in magnification for which the images are broken into one more row


class Pane(QFrame):
    """One image under its name."""

    pressed = pyqtSignal(object, arguments=["source"])

    def __init__(self) -> None:
        super().__init__()
        self.image: ShotImage | None = None
        self.title, self.note, self.strip = plain_label(14, bold=True), plain_label(13), Strip()
        self.title.setSizePolicy(QSizePolicy.Policy.Maximum, QSizePolicy.Policy.Preferred)
        self.title.setMinimumWidth(1)
        for side in "left", "bottom":
            self.strip.item.hideAxis(side)
        self.strip.item.layout.setContentsMargins(0, 0, 0, 0)
        self.setObjectName("pane")
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.strip.widget.setCursor(Qt.CursorShape.ArrowCursor)
        heading, stack = QHBoxLayout(), QVBoxLayout(self)
        heading.setContentsMargins(4, 0, 4, 0)
        heading.setSpacing(8)
        heading.addWidget(self.title)
        heading.addWidget(self.note, 1)
        stack.setContentsMargins(0, 0, 0, 0)
        stack.setSpacing(0)
        stack.addLayout(heading)
        stack.addWidget(self.strip.widget, 1)

    def draw(self, image: ShotImage, colours: Array) -> None:
        self.image = image
        self.title.setText(image.title)
        self.note.setText(wording.one_line(image.note))
        caption = f"{image.picture.caption.rstrip('.')}. " if image.picture else ""
        self.setToolTip(wording.tooltip(f"{image.title}: {image.note}. {caption}Click for its figures."))
        self.strip.show_image(image.picture.shading if image.picture else None, colours)

    def outline(self, colour: str) -> None:
        style = f"#pane {{ border: 2px solid {colour} }}"
        if style != self.styleSheet():
            self.setStyleSheet(style)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if self.image:
            self.pressed.emit(self.image.source)


class ShotGrid(QWidget):
    hovered = pyqtSignal(object, object, arguments=["pane", "row_and_column_or_none"])
    site_clicked = pyqtSignal(object, bool, arguments=["site_or_none", "adds_to_selection"])
    image_clicked = pyqtSignal(object, arguments=["source"])

    def __init__(self) -> None:
        super().__init__()
        self.shown: list[Pane] = []
        self._panes: list[Pane] = []
        self._theme = THEMES["dark"]
        self._extents: dict[Pane, tuple[object, Array, Array]] = {}  # the scene, and its two corners
        self._arranged, self._zoomed = (0, 0), False  # how many panes, and in how many columns
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(2)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)

    def set_theme(self, theme: Theme) -> None:
        self._theme = theme
        for pane in self._panes:
            pane.strip.set_theme(theme)

    def draw(self, shot: ShotPictures | None, colours: Array) -> None:
        images = shot.images if shot else ()
        while len(self._panes) < len(images):
            self._panes.append(self._new_pane())
        changed, self.shown = len(images) != len(self.shown), self._panes[: len(images)]
        for pane, image in zip(self.shown, images, strict=True):
            pane.draw(image, colours)
            if (picture := image.picture) and picture.scene != self._extents.get(pane, (None,))[0]:
                self._extents[pane], changed = (picture.scene, *picture.extent), True
        if changed:
            self.show_whole()

    def mark(self, chosen: Source | None, marking: Marking, step_labels: Array | None) -> None:
        """`step_labels` are of the chosen image."""
        for pane in self.shown:
            assert pane.image is not None
            is_chosen = pane.image.source == chosen
            pane.strip.marks.mark(pane.image.picture, marking, step_labels if is_chosen else None)
            pane.outline(self._theme.unknown if is_chosen and len(self.shown) > 1 else self._theme.window)

    def show_whole(self) -> None:
        self._zoomed = False
        self._arrange()
        self._set_ranges()

    def resizeEvent(self, event: object) -> None:
        if not self._zoomed:
            self._arrange()

    def _new_pane(self) -> Pane:
        pane = Pane()
        strip = pane.strip
        strip.set_theme(self._theme)
        strip.widget.scene().sigMouseMoved.connect(lambda at: self.hovered.emit(pane, strip.place(at)))
        strip.widget.scene().sigMouseClicked.connect(lambda event: self._click(pane, event))
        strip.box.sigRangeChangedManually.connect(lambda: self._zoom_like(pane))
        strip.box.sigResized.connect(self._set_ranges)
        pane.pressed.connect(self.image_clicked)
        return pane

    def _arrange(self) -> None:
        count, columns = len(self.shown), self._best_columns()
        if (count, columns) == self._arranged:
            return
        self._arranged = count, columns
        for number, pane in enumerate(self._panes):
            self._grid.removeWidget(pane)
            if number < count:
                self._grid.addWidget(pane, *divmod(number, columns))
            pane.setVisible(number < count)
        for line in range(len(self._panes)):
            self._grid.setColumnStretch(line, int(line < columns))
            self._grid.setRowStretch(line, int(line * columns < count))

    def _best_columns(self) -> int:
        sizes = [last - first for pane, (_, first, last) in self._extents.items() if pane in self.shown]
        (height, width), count = np.max(sizes, 0) if sizes else (1, 1), max(1, len(self.shown))

        def magnification(columns: int) -> float:
            room_above = self.height() / math.ceil(count / columns) - _TITLE
            return float(min(room_above / height, self.width() / columns / width))

        best = count
        for rows in range(2, count + 1):
            if magnification(columns := math.ceil(count / rows)) > _WORTH_A_ROW * max(0, magnification(best)):
                best = columns
        return best

    def _set_ranges(self) -> None:
        for pane, (_, first, last) in () if self._zoomed else self._extents.items():
            pane.strip.box.setRange(xRange=(first[1], last[1]), yRange=(first[0], last[0]), padding=0)

    def _zoom_like(self, zoomed: Pane) -> None:
        self._zoomed = True
        for pane in self.shown:
            if pane is not zoomed:
                pane.strip.box.setRange(zoomed.strip.box.viewRect(), padding=0)

    def _click(self, pane: Pane, event: Any) -> None:
        place = pane.strip.clicked_place(event)
        if place is not None and pane.image and pane.image.picture:
            self.image_clicked.emit(pane.image.source)
            self.site_clicked.emit(pane.image.picture.site_at(place), bool(event.modifiers()))
