"""Asks for the sites that sorting should fill."""

from collections.abc import Sequence

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout, QLineEdit, QWidget

from mikado.errors import MikadoError
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Figures, Snapshot
from mikado_client.monitor.views.plot import plain_label
from mikado_client.statistics.sorting import Target


class TargetDialog(QDialog):
    chosen = pyqtSignal(object, arguments=["target_or_none"])

    def __init__(self, parent: QWidget, snapshot: Snapshot, shown: Figures, selected: Sequence[int]) -> None:
        """It starts with the selected sites, or else with the present target."""
        super().__init__(parent)
        self.setWindowTitle("Target")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._finder = shown.array.finder
        present = snapshot.target.target if snapshot.target else Target(shown.source.image, ())
        self.sites = QLineEdit()
        self.sites.setMaxLength(2**30)  # Qt would cut a long list short without a word
        self.sites.setText(self._finder.written(selected or present.sites))
        self.image = QComboBox()
        for source in snapshot.sources:
            if source.camera == shown.source.camera:
                self.image.addItem(wording.source_name(source, snapshot.names, False), source.image)
                if source.image == present.image:
                    self.image.setCurrentIndex(self.image.count() - 1)
        self.hint = plain_label(13)
        self.hint.setWordWrap(True)
        self.hint.setText(f"{_how_to_write(shown.array)} With none, the target is found from the shots.")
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
            sites = sorted(set(self._finder.find(self.sites.text()))) if self.sites.text().strip() else []
        except MikadoError as error:
            mistake = wording.one_line(error)
            self.hint.setText(mistake[:1].upper() + mistake[1:])
            return
        self.chosen.emit(Target(self.image.currentData(), tuple(sites)) if sites else None)
        super().accept()


def _how_to_write(array: SiteArray) -> str:
    if array.layout is None:
        return "Write them like 0,3,10-19."
    zones = [zone for zone in dict.fromkeys(array.layout.zones or ()) if zone]
    names = f"Give names such as {wording.one_line(','.join(array.names[:2]), 60)}"
    return f"{names}, or zones: {wording.one_line(', '.join(zones), 100)}." if zones else f"{names}."
