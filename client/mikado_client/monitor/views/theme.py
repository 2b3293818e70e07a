"""Light and dark colours. The hues are Okabe and Ito's, which colour-blind people can tell apart."""

from dataclasses import dataclass

from PyQt6.QtGui import QColor, QFont, QPalette

from mikado_client.monitor.data.snapshot import Level

SELECTED = "#e879d0"  # over images, which are the same in both themes, too


@dataclass(frozen=True)
class Theme:
    window: str
    paper: str  # behind plots
    field: str  # behind inputs
    ink: str
    faint: str  # axes and captions
    empty: str
    filled: str
    unknown: str
    bad: str

    def badge(self, level: Level) -> tuple[str, str]:
        """The background and the text colour of a diagnosis."""
        return {
            Level.GOOD: ("#0072b2", "#ffffff"),
            Level.IDLE: (self.empty, "#000000"),
            Level.DOUBTFUL: ("#f0e442", "#000000"),
            Level.BAD: ("#c24a00", "#ffffff"),
        }[level]

    def palette(self) -> QPalette:
        role = QPalette.ColorRole
        palette = QPalette(QColor(self.window), QColor(self.window))
        for roles, colour in (
            ((role.Base, role.ToolTipBase), self.field),
            ((role.WindowText, role.Text, role.ButtonText, role.ToolTipText), self.ink),
            ((role.Highlight,), "#0072b2"),
            ((role.HighlightedText,), "#ffffff"),
        ):
            for each in roles:
                palette.setColor(each, QColor(colour))
        for each in (role.WindowText, role.Text, role.ButtonText):
            palette.setColor(QPalette.ColorGroup.Disabled, each, QColor("#84898f"))
        return palette


THEMES = {
    "dark": Theme(
        "#24282e", "#15181c", "#3b414a", "#eef0f2", "#a9b0b8", "#8b939c", "#e69f00", "#56b4e9", "#ff7a45"
    ),
    "light": Theme(
        "#e9ebee", "#ffffff", "#ffffff", "#15181c", "#4f565e", "#a4abb3", "#d98e00", "#0072b2", "#c24a00"
    ),
}


def font(pixels: int, bold: bool = False) -> QFont:
    sized = QFont()
    sized.setPixelSize(pixels)
    sized.setBold(bold)
    return sized


def translucent(colour: str, opacity: float) -> QColor:
    seen_through = QColor(colour)
    seen_through.setAlphaF(opacity)
    return seen_through
