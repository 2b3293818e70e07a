"""The tabs along the bottom: trends, the grid of sites, mikado's steps, the scan and the fidelity."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QScrollBar, QTabWidget, QWidget

from mikado_client.monitor.data import wording
from mikado_client.monitor.data.snapshot import Order, Panel, Snapshot, Trace
from mikado_client.monitor.views.analysis import AnalysisView, FidelityView
from mikado_client.monitor.views.scan import ScanView
from mikado_client.monitor.views.theme import Theme
from mikado_client.monitor.views.tiles import Tiles
from mikado_client.monitor.views.trends import TrendsView

_AXES = "Counts against brightness (photoelectrons)."


class Panels(QTabWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setDocumentMode(True)
        self.trends = TrendsView()
        self.sites = Tiles(f"{_AXES} Dashed: the threshold.", squeeze=False)
        self.steps = Tiles(f"{_AXES} Dashed: the two thresholds.", squeeze=True)
        self.steps.clicked.connect(self._choose_step)
        self.scan, self.fidelity = ScanView(), FidelityView()
        self.step: int | None = None
        self.pages = QScrollBar()
        self.order = QComboBox()
        for order in Order:
            self.order.addItem(order.value, order)
        self.order.activated.connect(lambda: self.pages.setValue(0))
        self.setCornerWidget(self.order, Qt.Corner.TopRightCorner)
        grid = QWidget()
        layout = QHBoxLayout(grid)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.sites, 1)
        layout.addWidget(self.pages)
        for panel, widget in zip(
            Panel, (self.trends, grid, self.steps, self.scan, self.fidelity), strict=True
        ):
            self.addTab(widget, panel.value)

    @property
    def panel(self) -> Panel:
        return list(Panel)[self.currentIndex()]

    @property
    def analysis_view(self) -> AnalysisView | None:
        """The one in sight."""
        return widget if isinstance(widget := self.currentWidget(), AnalysisView) else None

    @property
    def ranks(self) -> range:
        """The places, in the chosen order, of the sites on the grid's page."""
        first = self.pages.value() * self.sites.capacity
        return range(first, first + self.sites.capacity)

    def open(self, panel: Panel) -> None:
        self.setCurrentIndex(list(Panel).index(panel))

    def set_theme(self, theme: Theme) -> None:
        for view in (self.trends, self.sites, self.steps, self.scan, self.fidelity):
            view.set_theme(theme)

    def draw(self, snapshot: Snapshot, trace: Trace, selected: tuple[int, ...]) -> None:
        figures = snapshot.figures
        self.order.setVisible(self.panel is Panel.SITES)
        if self.panel is not snapshot.choice.panel:
            self.sites.draw((), selected, wording.WORKING)
            return
        if self.panel is Panel.TRENDS:
            self.trends.draw(snapshot)
        elif self.panel is Panel.SITES:
            self.pages.setMaximum((len(figures.array.shown) - 1) // self.sites.capacity if figures else 0)
            self.pages.setPageStep(1)
            self.sites.draw(
                snapshot.details.tiles, selected, "Click to select a site." if figures else "No results yet."
            )
        elif self.panel is Panel.STEPS:
            self.steps.draw(trace.tiles, (self.step,) if self.step else (), trace.notice)

    def _choose_step(self, step: int) -> None:
        self.step = None if step == self.step else step
