"""The Scan view: what to count, against which parameter, and with which curve."""

import itertools
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFileDialog, QLineEdit

from mikado.analysis.scans.curves import CURVES
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import ALL_SCANS, NO_FIT, Analysis, Panel, ScanChoice
from mikado_client.monitor.views.analysis import AnalysisView, Options

_FROM_A_FILE = ""  # no path is empty


class Expression(QLineEdit):
    """An event or a condition. It counts once it is entered, since half of one is an error."""

    def __init__(self, meaning: str) -> None:
        super().__init__()
        self.entered = ""
        self.setToolTip(meaning)
        self.setClearButtonEnabled(True)
        self.setMinimumWidth(180)
        self.editingFinished.connect(lambda: self.enter(self.text()))
        self.returnPressed.connect(self.clearFocus)  # it would swallow Space and the arrows
        self.textChanged.connect(self._note_clearing)

    def enter(self, text: str) -> None:
        self.entered = text.strip()
        self.setText(self.entered)
        self.setCursorPosition(0)

    def _note_clearing(self, text: str) -> None:
        if not text:
            self.entered = ""


class GroupsFile(Options):
    """Its choice is None, or the path of a file with a line for each group."""

    def __init__(self) -> None:
        super().__init__("Single sites")
        self.path: str | None = None
        self.setToolTip("A file with a line for each pair or group, and its sites' numbers or names")
        self.use(None)
        self.activated.connect(self._pick)

    def use(self, path: str | None) -> None:
        self.path = path
        self.choose(None)
        self.offer(({path: Path(path).name} if path else {}) | {_FROM_A_FILE: "From a file…"})
        self.choose(path)

    def _pick(self) -> None:
        if self.chosen != _FROM_A_FILE:
            self.path = self.chosen
            return
        self.choose(self.path)
        dialog = QFileDialog(
            self, "Groups of sites", str(Path(self.path).parent if self.path else Path.cwd())
        )
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
        dialog.fileSelected.connect(self.use)
        dialog.open()


class ScanView(AnalysisView):
    panel = Panel.SCAN

    def __init__(self) -> None:
        self.images, self.groups = Options("Automatic"), GroupsFile()
        self.happens = Expression("What to count, such as image2, or ~(image2[0] ^ image2[1]) of pairs")
        self.given = Expression("Count only where this holds, such as image1 & image3")
        self.by, self.fit, self.scan = Options("Automatic"), Options("Suggested"), Options("Latest")
        self.fit.offer({name: name.capitalize() for name in (*CURVES, NO_FIT)})
        super().__init__(
            {"Show": self.images, "Event": self.happens, "Given": self.given, "Groups": self.groups},
            {"Against": self.by, "Fit": self.fit, "Scan": self.scan},
        )

    @property
    def choice(self) -> ScanChoice:
        return ScanChoice(
            by=self.by.chosen,
            images=self.images.chosen,
            fit=self.fit.chosen,
            scan=self.scan.chosen,
            event=self.happens.entered,
            given=self.given.entered,
            groups=self.groups.path,
        )

    def _offer(self, analysis: Analysis) -> None:
        self.by.offer({name: name for name in analysis.parameters})
        self.scan.offer({ALL_SCANS: "All, pooled", **dict(reversed(analysis.scans.items()))})
        names = analysis.images
        shares = [*itertools.combinations(names, 2), *itertools.combinations(names, 1)]
        self.images.offer({each: wording.share_of_images([names[n] for n in each]) for each in shares})
        self.images.setEnabled(not self.happens.entered)
        terms = [f"image{name}" if name.isdigit() else name for name in names.values()]
        self.happens.setPlaceholderText(f"such as {terms[-1]}" if terms else "")
        self.given.setPlaceholderText(f"such as {terms[0]}" if terms else "")
