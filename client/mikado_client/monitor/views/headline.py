"""The diagnosis and the main figures, large enough to read from across the room."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QFrame, QHBoxLayout, QVBoxLayout, QWidget

from mikado.contract.wire import Result
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Diagnosis, Figures, Level
from mikado_client.monitor.views.plot import plain_label
from mikado_client.monitor.views.theme import THEMES, Theme, font

_SIGNS = {Level.GOOD: "✓", Level.IDLE: "", Level.DOUBTFUL: "!", Level.BAD: "✕"}


class Figure(QFrame):
    """A large line over a small one."""

    def __init__(self, meaning: str = "") -> None:
        super().__init__()
        self.value, self.caption = plain_label(34, bold=True), plain_label(13)
        self.setToolTip(meaning)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(10, 2, 6, 4)
        layout.setSpacing(0)
        layout.addWidget(self.value)
        layout.addWidget(self.caption)
        layout.addStretch()

    def say(self, value: str, caption: str) -> None:
        self.value.setText(value)
        self.caption.setText(caption)


class Headline(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self._theme, self._level = THEMES["dark"], Level.IDLE
        self.diagnosis = Figure()
        self.diagnosis.caption.setWordWrap(True)
        self.diagnosis.caption.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.atoms = Figure("Atoms in the latest frame")
        self.loading = Figure("The share of the sites that are filled")
        self.survival = Figure("The share of one image's atoms that are there in the next")
        self.fidelity = Figure("The share of the two fitted peaks on the right side of the threshold")
        self.errors = Figure("The share of wrong sites that the detector's own probabilities predict")
        self.figures = self.atoms, self.loading, self.survival, self.fidelity, self.errors
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for figure, share in zip((self.diagnosis, *self.figures), (40, 17, 16, 22, 23, 20), strict=True):
            layout.addWidget(figure, share)

    def set_theme(self, theme: Theme) -> None:
        self._theme = theme
        self._colour()

    def resizeEvent(self, event: object) -> None:
        large, small = min(80, max(20, self.width() // 40)), min(26, max(11, self.width() // 104))
        for figure in (self.diagnosis, *self.figures):
            figure.value.setFont(font(large * 4 // 5 if figure is self.diagnosis else large, bold=True))
            figure.caption.setFont(font(small))
        self.diagnosis.caption.setFixedHeight(2 * self.diagnosis.caption.fontMetrics().lineSpacing() + 2)
        self.setFixedHeight(round(1.05 * large + 2.4 * small + 10))

    def draw(self, diagnosis: Diagnosis, figures: Figures | None, paused_on: Result | None) -> None:
        self.diagnosis.say(
            f"{_SIGNS[diagnosis.level]} {diagnosis.title}".strip(), wording.one_line(diagnosis.detail)
        )
        self.diagnosis.setToolTip(wording.tooltip(diagnosis.detail))
        if diagnosis.level is not self._level:
            self._level = diagnosis.level
            self._colour()
        for figure in self.figures:
            figure.setEnabled(figures is not None and not diagnosis.stale)
        if figures is None:
            for figure, name in zip(
                self.figures,
                ("atoms", "loading", "survival", "fidelity", "predicted error rate"),
                strict=True,
            ):
                figure.say(wording.UNKNOWN, name)
            return
        site_count, later = len(figures.sites) or len(figures.array), figures.survival_image
        occupation = (paused_on or figures.latest).occupation[list(figures.sites) or slice(None)]
        atoms, filled = int(occupation.sum()), int((occupation > 0).sum())
        if len(figures.sites) == 1:
            where = f"at site {figures.sites[0]}"
        elif atoms > filled:
            where = f"in {filled:,} of {wording.counted(site_count, 'site')}"
        else:
            where = f"in {wording.counted(site_count, 'site')}"
        self.atoms.say(f"{atoms:,}", f"{'atom' if atoms == 1 else 'atoms'} {where}")
        self.loading.say(
            wording.percent(float(figures.loading.value), 0.01),
            f"loading{wording.uncertainty(figures.loading)}",
        )
        images = f" ({later - 1}→{later})" if later and figures.survival.value >= 0 else ""
        survival = wording.percent(float(figures.survival.value), 0.01)
        self.survival.say(survival, f"survival{wording.uncertainty(figures.survival)}{images}")
        if figures.peaks:
            # Where spots overlap, sites are misread in pairs that each still lie in a peak.
            flattering = figures.predicted_error_rate > max(1e-5, 3 * (1 - figures.peaks.fidelity))
            caption = "peaks' fidelity (optimistic)" if flattering else "fidelity from the peaks"
            self.fidelity.say(wording.fidelity(figures.peaks.fidelity), caption)
        else:
            self.fidelity.say(wording.UNKNOWN, "fidelity needs two peaks")
        self.errors.say(wording.error_rate(figures.predicted_error_rate), "predicted error rate")

    def _colour(self) -> None:
        background, text = self._theme.badge(self._level)
        self.diagnosis.setStyleSheet(
            f"QFrame {{ background: {background}; color: {text}; border-radius: 6px }}"
        )
