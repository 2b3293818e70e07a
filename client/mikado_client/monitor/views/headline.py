"""The diagnosis and the main figures, large enough to read from across the room."""

from PyQt6.QtCore import Qt, pyqtSignal
from PyQt6.QtGui import QAction
from PyQt6.QtWidgets import QFrame, QHBoxLayout, QMenu, QVBoxLayout, QWidget

from mikado.contract.wire import Result
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Diagnosis, Figures, Level, Snapshot
from mikado_client.monitor.views.plot import plain_label
from mikado_client.monitor.views.theme import THEMES, Theme, font
from mikado_client.statistics import Share
from mikado_client.statistics.shots import Source

_SIGNS = {Level.GOOD: "✓", Level.IDLE: "", Level.DOUBTFUL: "!", Level.BAD: "✕"}


class Figure(QFrame):
    """A large line over a small one."""

    clicked = pyqtSignal(arguments=[])

    def __init__(self, meaning: str = "") -> None:
        super().__init__()
        self.value, self.caption = plain_label(34, bold=True), plain_label(13)
        self.setToolTip(meaning)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(10, 2, 6, 4)
        layout.setSpacing(0)
        for label in self.value, self.caption:
            label.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
            layout.addWidget(label)
        layout.addStretch()

    def say(self, value: str, caption: str) -> None:
        self.value.setText(value)
        self.caption.setText(caption)

    def set_current(self, current: bool) -> None:
        """A stale figure is greyed out, but can still be clicked."""
        for label in self.value, self.caption:
            label.setEnabled(current)

    def say_share(self, share: Share, name: str, remark: str = "") -> None:
        self.say(wording.percent(float(share.value), 0.01), f"{name}{wording.uncertainty(share)}{remark}")

    def mousePressEvent(self, event: object) -> None:
        self.clicked.emit()


class Headline(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._theme, self._level = THEMES["dark"], Level.IDLE
        self.diagnosis = Figure()
        self.atoms = Figure("Atoms in the latest frame")
        self.loading = Figure("The share of the sites that are filled")
        self.survival = Figure("The share of one image's atoms that are there in the next")
        self.filling = Figure("The share of the target's sites that are filled. Click to select them.")
        self.perfect = Figure("The share of the shots in which all of the target is filled")
        self.errors = Figure("The estimated share of the sites that are misread. Click for more.")
        self.figures = self.atoms, self.loading, self.survival, self.filling, self.perfect, self.errors
        self.estimates = QMenu(self)
        self.predicted, self.from_peaks, self.running = (QAction(self) for _ in range(3))
        self.measure = QAction("Measured on repeated images: open the Fidelity tab", self)
        self.estimates.addActions([self.predicted, self.from_peaks, self.running])
        self.estimates.addSeparator()
        self.estimates.addAction(self.measure)
        self.errors.clicked.connect(
            lambda: self.estimates.popup(self.errors.mapToGlobal(self.errors.rect().bottomLeft()))
        )
        for figure in self.filling, self.errors:
            figure.setCursor(Qt.CursorShape.PointingHandCursor)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for figure, share in zip((self.diagnosis, *self.figures), (42, 14, 17, 17, 17, 17, 22), strict=True):
            figure.caption.setWordWrap(True)
            figure.caption.setAlignment(Qt.AlignmentFlag.AlignTop)
            layout.addWidget(figure, share)

    def set_theme(self, theme: Theme) -> None:
        self._theme = theme
        self._colour()

    def resizeEvent(self, event: object) -> None:
        large, small = min(80, max(20, self.width() // 40)), min(26, max(11, self.width() // 104))
        for figure in (self.diagnosis, *self.figures):
            figure.value.setFont(font(large * 4 // 5 if figure is self.diagnosis else large, bold=True))
            figure.caption.setFont(font(small))
            figure.caption.setFixedHeight(2 * figure.caption.fontMetrics().lineSpacing() + 2)
        self.setFixedHeight(round(1.05 * large + 2.4 * small + 10))

    def draw(self, diagnosis: Diagnosis, snapshot: Snapshot, paused_on: Result | None) -> None:
        self.diagnosis.say(
            f"{_SIGNS[diagnosis.level]} {diagnosis.title}".strip(), wording.one_line(diagnosis.detail)
        )
        self.diagnosis.setToolTip(wording.tooltip(diagnosis.detail))
        if diagnosis.level is not self._level:
            self._level = diagnosis.level
            self._colour()
        figures = snapshot.figures
        for figure in self.figures:
            figure.set_current(figures is not None and not diagnosis.stale)
        for figure in self.filling, self.perfect:
            figure.setVisible(snapshot.target is not None)
        if figures is None:
            self.survival.show()
            self.atoms.say(wording.UNKNOWN, "atoms")
            self.loading.say(wording.UNKNOWN, "loading")
            self.survival.say(wording.UNKNOWN, "survival")
            self.errors.say(wording.UNKNOWN, "error rate")
            return
        several = bool(snapshot.image_on_screen)
        whose = f"\nin {snapshot.image_on_screen}" * several
        self._say_atoms(figures, paused_on or figures.latest)
        self.loading.say_share(figures.loading, "loading" if figures.is_first_image else "filling", whose)
        self._say_survival(figures, snapshot)
        if target := snapshot.target:
            image = wording.image_name(Source(figures.source.camera, target.target.image), snapshot.names)
            sites = wording.counted(len(target.target.sites), "site") + f" in {image}" * several
            self.filling.say_share(target.filling, "target filled", f"\n{sites}")
            self.perfect.say_share(target.perfect, "perfect shots")
        self._say_errors(figures, whose)

    def _say_errors(self, figures: Figures, whose: str) -> None:
        self.errors.say(wording.error_rate(figures.error_rate), f"estimated error rate ▾{whose}")
        predicted = wording.error_rate(figures.predicted_error_rate)
        from_peaks = wording.error_rate(1 - figures.peaks.fidelity) if figures.peaks else "needs two peaks"
        self.predicted.setText(f"Predicted by the detector, which trusts the calibration: {predicted}")
        self.from_peaks.setText(f"From the histogram's peaks, which miss swapped neighbours: {from_peaks}")
        self.running.setVisible(figures.running_error_rate is not None)
        running = wording.error_rate(figures.running_error_rate or 0)
        self.running.setText(f"The service's running estimate, of the last few frames: {running}")

    def _say_atoms(self, figures: Figures, result: Result) -> None:
        site_count = len(figures.counted)
        occupation = result.occupation[figures.counted]
        atoms, filled = int(occupation.sum()), int((occupation > 0).sum())
        if len(figures.sites) == 1:
            where = f"at site {wording.one_line(figures.array.names[figures.sites[0]], 24)}"
        elif atoms > filled:
            where = f"in {filled:,} of {wording.counted(site_count, 'site')}"
        else:
            where = f"in {wording.counted(site_count, 'site')}"
        self.atoms.say(f"{atoms:,}", f"{'atom' if atoms == 1 else 'atoms'} {where}")

    def _say_survival(self, figures: Figures, snapshot: Snapshot) -> None:
        later, step = figures.survival_image, ""
        if later and figures.survival.value >= 0:
            names = (snapshot.names.get(Source(figures.source.camera, n), str(n)) for n in (later - 1, later))
            step = "\n" + "→".join(names)
        self.survival.say_share(figures.survival, "survival", step)
        self.survival.setVisible(not snapshot.survival_spans_sorting)

    def _colour(self) -> None:
        background, text = self._theme.badge(self._level)
        self.diagnosis.setStyleSheet(
            f"QFrame {{ background: {background}; color: {text}; border-radius: 6px }}"
        )
