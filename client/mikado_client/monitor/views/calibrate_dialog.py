"""Asks, before a new fit, for the lab's layout and its orientation."""

from pathlib import Path
from typing import NamedTuple

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFileDialog, QFormLayout, QWidget

from mikado.calibration import Calibration
from mikado_client.monitor.data import wording
from mikado_client.monitor.views.plot import plain_label

LAYOUT_FILES = "Layouts (*.csv *.tsv *.txt *.dat *.npy);;All files (*)"

_NO_LAYOUT, _IN_USE, _ASK = "none", "in use", "ask"  # the entries that are no file
_ORIENTATIONS = (
    *("right,up", "right,down", "left,up", "left,down"),
    *("up,right", "up,left", "down,right", "down,left"),
)


class LayoutChoice(NamedTuple):
    file: Path | None = None
    keeps_layout: bool = False  # that of the calibration in use
    orientation: str | None = None


class CalibrateDialog(QDialog):
    chosen = pyqtSignal(object, arguments=["layout_choice"])

    def __init__(
        self, parent: QWidget, folder: str, last: LayoutChoice, replaces: bool, in_use: Calibration | None
    ) -> None:
        """It starts with the layout in use, or else with the `last` choice."""
        super().__init__(parent)
        self.setWindowTitle("Calibrate")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._folder = folder
        self.heading = plain_label(14, bold=True)
        self.heading.setText("Fit a calibration to the recent frames")
        advice = "They should be about 100 random loadings."
        if replaces:
            self.heading.setText("Replace the calibration with a new fit to the recent frames?")
            advice += (
                " The sites are found anew, so their numbers may change, for all of the service's clients."
                " Refit keeps them."
            )

        self.orientation = QComboBox()
        self.orientation.setEditable(True)
        self.orientation.addItems(["", *_ORIENTATIONS])
        self.orientation.setCurrentText(last.orientation or "")
        self.traps = QComboBox()
        self.traps.addItem("None: the fit numbers the sites", _NO_LAYOUT)
        self.traps.addItem("From a file…", _ASK)
        self.traps.currentIndexChanged.connect(self._enable_orientation)
        self.traps.activated.connect(self._ask_for_file)
        if last.file:
            self._use(last.file)
        if in_use and in_use.layout:
            self.traps.insertItem(
                0, f"The one in use, of {wording.counted(len(in_use.sites), 'trap')}", _IN_USE
            )
            self.traps.setCurrentIndex(0)
        self._enable_orientation()

        buttons = QDialogButtonBox()
        self.start = buttons.addButton("Calibrate", QDialogButtonBox.ButtonRole.AcceptRole)
        self.cancel = buttons.addButton(QDialogButtonBox.StandardButton.Cancel)
        assert self.start and self.cancel
        (self.cancel if replaces else self.start).setDefault(True)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        form = QFormLayout(self)
        form.addRow(self.heading)
        form.addRow(_paragraph(advice))
        form.addRow("Layout", self.traps)
        form.addRow("Orientation", self.orientation)
        form.addRow(
            _paragraph(
                "A layout lists your traps, under the header name,x,y. The sites get its order and its "
                "names. If it is symmetric, give the orientation: where its x and then its y point in the "
                "picture."
            )
        )
        form.addRow(buttons)
        self.setMinimumWidth(560)

    def accept(self) -> None:
        entry = self.traps.currentData()
        if entry == _ASK:  # no file has been picked yet
            self._ask_for_file()
            return
        orientation = self.orientation.currentText().strip() if self.orientation.isEnabled() else ""
        file = entry if isinstance(entry, Path) else None
        self.chosen.emit(LayoutChoice(file, entry == _IN_USE, orientation or None))
        super().accept()

    def _enable_orientation(self) -> None:
        self.orientation.setEnabled(self.traps.currentData() != _NO_LAYOUT)

    def _ask_for_file(self) -> None:
        if self.traps.currentData() == _ASK:
            dialog = QFileDialog(self, "The layout of the traps", self._folder, LAYOUT_FILES)
            dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
            dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
            dialog.fileSelected.connect(lambda name: self._use(Path(name)))
            dialog.open()

    def _use(self, file: Path) -> None:
        self._folder = str(file.parent)
        self.traps.insertItem(0, wording.one_line(file.name, 60), file)
        self.traps.setCurrentIndex(0)


def _paragraph(text: str) -> QWidget:
    label = plain_label(13)
    label.setWordWrap(True)
    label.setText(text)
    return label
