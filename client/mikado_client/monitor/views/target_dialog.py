"""Asks for the sites that sorting should fill."""

from collections.abc import Sequence

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout, QLineEdit, QWidget

from mikado.analysis.notation import as_ranges, numbers
from mikado.errors import MikadoError
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Figures, Snapshot
from mikado_client.monitor.views.plot import plain_label
from mikado_client.statistics.sorting import Target

_HINT = "Write them like 0,3,10-19. With none, the target is found from the shots."


class TargetDialog(QDialog):
    chosen = pyqtSignal(object, arguments=["target_or_none"])

    def __init__(self, parent: QWidget, snapshot: Snapshot, shown: Figures, selected: Sequence[int]) -> None:
        """It starts with the selected sites, or else with the present target."""
        super().__init__(parent)
        self.setWindowTitle("Target")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._site_count = len(shown.array)
        present = snapshot.target.target if snapshot.target else Target(shown.source.image, ())
        self.sites = QLineEdit()
        self.sites.setMaxLength(2**30)  # Qt would cut a long list short without a word
        self.sites.setText(as_ranges(selected or present.sites))
        self.image = QComboBox()
        for source in snapshot.sources:
            if source.camera == shown.source.camera:
                self.image.addItem(wording.source_name(source, snapshot.names, False), source.image)
                if source.image == present.image:
                    self.image.setCurrentIndex(self.image.count() - 1)
        self.hint = plain_label(13)
        self.hint.setText(_HINT)
        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Ok | QDialogButtonBox.StandardButton.Cancel
        )
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        form = QFormLayout(self)
        form.addRow("Sites", self.sites)
        form.addRow("After sorting", self.image)
        form.addRow(self.hint)
        form.addRow(buttons)
        self.setMinimumWidth(560)

    def accept(self) -> None:
        """It stays open until the list can be used."""
        try:
            sites = sorted(set(numbers(self.sites.text()))) if self.sites.text().strip() else []
        except MikadoError:
            self.hint.setText("That is no list of sites. Write it like 0,3,10-19 or 0-98/2.")
            return
        if sites and sites[-1] >= self._site_count:
            self.hint.setText(f"There is no site {sites[-1]}. Give numbers from 0 to {self._site_count - 1}.")
            return
        self.chosen.emit(Target(self.image.currentData(), tuple(sites)) if sites else None)
        super().accept()
