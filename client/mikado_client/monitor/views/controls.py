"""The tool bar."""

from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QComboBox, QMenu, QSizePolicy, QSpinBox, QToolBar, QToolButton, QWidget

from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Choice
from mikado_client.statistics.shots import Source
from mikado_client.statistics.sites import MAX_WINDOW


class Controls(QToolBar):
    def __init__(self) -> None:
        super().__init__("Controls")
        self.setMovable(False)
        self.chosen_source: Source | None = None
        self._sources: tuple[Source, ...] = ()
        self._names: dict[Source, str] = {}
        self.pause = self._action("Pause", "Space", "Hold the display. Counting goes on")
        self.pause.setCheckable(True)
        self.pause.toggled.connect(lambda paused: self.pause.setText("Resume" if paused else "Pause"))
        self.button(self.pause).setMinimumWidth(self.fontMetrics().horizontalAdvance("Resume") + 20)
        self.back = self._action("◀", "Left", "Step back one frame or shot")
        self.forward = self._action("▶", "Right", "Step forward one frame or shot")
        self.addSeparator()
        self.source = QComboBox()
        self.source.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.source.setPlaceholderText("No frames")
        self.source.activated.connect(self._choose_source)  # also for the entry that is shown already
        self.source.currentIndexChanged.connect(self._choose_source)
        self.span = QComboBox()
        self.span.addItems(["Rolling window", "Since reset"])
        self.frames = QSpinBox()
        self.frames.setRange(1, MAX_WINDOW)
        self.frames.setValue(Choice.window)
        self.frames.setSingleStep(50)
        self.frames.setSuffix(" frames")
        self.frames.setKeyboardTracking(False)  # typing 1000 must not cut the window to 1 on the way
        self.frames.editingFinished.connect(self.frames.clearFocus)  # it would swallow Space and the arrows
        self.span.currentIndexChanged.connect(lambda index: self.frames.setEnabled(index == 0))
        for widget in (self.source, self.span, self.frames):
            self.addWidget(widget)
        self.reset = self._action("Reset", "Ctrl+R", "Start the statistics afresh")
        spacer = QWidget()
        spacer.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self.addWidget(spacer)
        self.calibrate = QAction("Calibrate", self)  # in sight while frames lack a calibration
        self.calibrate.setToolTip("Fit a calibration to the recent frames")
        self.addAction(self.calibrate)
        bold = self.font()
        bold.setBold(True)
        self.calibrate.setFont(bold)
        self.target = QAction("Target…", self)
        self.target.setToolTip("Name the sites that sorting should fill")
        self.addAction(self.target)
        self.export, self.calibration = self._menu("Export"), self._menu("Calibration")
        self.light = self._action("Light theme", "Ctrl+T", "Switch between light and dark")
        self.light.setCheckable(True)
        self.full_screen = self._action("Full screen", "F11", "Fill the screen")

    def button(self, action: QAction) -> QWidget:
        button = self.widgetForAction(action)
        assert button is not None
        return button

    def show_sources(
        self, sources: tuple[Source, ...], names: dict[Source, str], shown: Source | None
    ) -> None:
        popup = self.source.view()
        if popup and popup.isVisible():  # the list must not change under the pointer
            return
        with QSignalBlocker(self.source):
            if (sources, names) != (self._sources, self._names):
                self._sources, self._names = sources, names
                self.source.clear()
                several = len({source.camera for source in sources}) > 1
                self.source.addItems(wording.source_name(source, names, several) for source in sources)
            wanted = self.chosen_source if self.chosen_source in sources else shown
            if wanted in sources:
                self.source.setCurrentIndex(sources.index(wanted))

    def choose(self, source: Source) -> None:
        if source in self._sources:
            self.chosen_source = source

    def _choose_source(self, index: int) -> None:
        self.chosen_source = self._sources[index] if index >= 0 else None

    def _action(self, text: str, keys: str, meaning: str) -> QAction:
        action = QAction(text, self)
        action.setShortcut(QKeySequence(keys))
        action.setToolTip(f"{meaning} ({keys})")
        self.addAction(action)
        return action

    def _menu(self, text: str) -> QMenu:
        menu, button = QMenu(self), QToolButton()
        button.setText(f"{text} ")
        button.setMenu(menu)
        button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        self.addWidget(button)
        return menu
