"""A fitted calibration's report and warnings, with the choice to use it."""

from PyQt6.QtCore import QSize, Qt
from PyQt6.QtGui import QPainter, QPixmap
from PyQt6.QtWidgets import QDialog, QDialogButtonBox, QLabel, QScrollArea, QVBoxLayout, QWidget

from mikado_client import Candidate
from mikado_client.monitor.data import wording
from mikado_client.monitor.views.theme import font

_MOST_WARNINGS = 4  # the report lists them all


class _Page(QWidget):
    """The report, as wide as there is room for. It scrolls, since its print is small."""

    def __init__(self, png: bytes) -> None:
        super().__init__()
        self.pixmap = QPixmap()
        self.pixmap.loadFromData(png, "PNG")

    def resizeEvent(self, event: object) -> None:
        self.setMinimumHeight(self.width() * self.pixmap.height() // max(1, self.pixmap.width()))

    def paintEvent(self, event: object) -> None:
        if self.pixmap.isNull():
            return
        density = self.devicePixelRatioF()
        page = self.pixmap.scaled(
            self.size() * density,
            Qt.AspectRatioMode.KeepAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
        page.setDevicePixelRatio(density)
        with QPainter(self) as painter:
            painter.drawPixmap(round((self.width() - page.width() / density) / 2), 0, page)


class ReportDialog(QDialog):
    """It is accepted if the user asks to use a calibration that is not in use."""

    def __init__(self, parent: QWidget, candidate: Candidate, in_use: bool, remark: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("Calibration report")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.setWindowFlag(Qt.WindowType.WindowMaximizeButtonHint)
        quality = "doubtful" if candidate.warnings else "sound"
        joint = "and" if in_use != bool(candidate.warnings) else "but"
        fit = f"The fit to {wording.counted(candidate.frames, 'frame')} is {quality}"
        self.heading = _label(f"{fit}, {joint} is {'' if in_use else 'not '}in use.", 18, bold=True)
        lines = [f"Warning: {warning}" for warning in candidate.warnings[:_MOST_WARNINGS]]
        lines += [f"Note: {note}" for note in candidate.notes[: _MOST_WARNINGS - len(lines)]] + [remark]
        self.details = _label("\n".join(wording.one_line(line) for line in lines if line), 13)
        self.page, buttons = _Page(candidate.report), QDialogButtonBox()
        if not in_use:
            text = "Use it despite the warnings" if candidate.warnings else "Use it"
            self.use = buttons.addButton(text, QDialogButtonBox.ButtonRole.AcceptRole)
        self.dismiss = buttons.addButton("Close", QDialogButtonBox.ButtonRole.RejectRole)
        assert self.dismiss is not None
        self.dismiss.setDefault(True)  # Enter must not activate a doubtful fit
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        scrolled, stack = QScrollArea(), QVBoxLayout(self)
        scrolled.setWidget(self.page)
        scrolled.setWidgetResizable(True)
        # If it came and went with the page's height, that height would change with it.
        scrolled.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)
        for widget in self.heading, self.details, scrolled, buttons:
            stack.addWidget(widget, int(widget is scrolled))
        screen, size = parent.screen(), QSize(1300, 1050)
        self.resize(size.boundedTo(screen.availableSize() - QSize(40, 60)) if screen else size)
        self.dismiss.setFocus()


def _label(text: str, size: int, bold: bool = False) -> QLabel:
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setText(text)
    label.setFont(font(size, bold=bold))
    label.setWordWrap(True)
    return label
