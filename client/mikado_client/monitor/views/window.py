"""The window: it turns the controls into a choice, and draws what the threads made of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from PyQt6.QtCore import QByteArray, QRect, QSize, Qt, QTimer
from PyQt6.QtGui import QAction, QCloseEvent, QColor, QKeySequence, QShortcut
from PyQt6.QtWidgets import QApplication, QMainWindow, QMenu, QSplitter, QVBoxLayout, QWidget

from mikado.errors import MikadoError
from mikado_client.monitor.data import view_csv, wording
from mikado_client.monitor.data.snapshot import Choice, Diagnosis, Level, Panel, Snapshot, Table, View
from mikado_client.monitor.data.window_layout import Layout, NewerLayout, load_layout, save_layout
from mikado_client.monitor.views.analysis import AnalysisView
from mikado_client.monitor.views.controls import Controls
from mikado_client.monitor.views.headline import Headline
from mikado_client.monitor.views.histogram import HistogramView
from mikado_client.monitor.views.menu_actions import MenuActions
from mikado_client.monitor.views.panels import Panels
from mikado_client.monitor.views.picture import PictureView
from mikado_client.monitor.views.status import StatusStrip
from mikado_client.monitor.views.target_dialog import TargetDialog
from mikado_client.monitor.views.theme import THEMES, translucent
from mikado_client.monitor.workers.analyst import PERIOD, Analyst
from mikado_client.monitor.workers.link import Arrays, Link
from mikado_client.monitor.workers.painter import Painter
from mikado_client.monitor.workers.scanner import Scanner
from mikado_client.statistics.sorting import Target

if TYPE_CHECKING:
    from mikado.analysis import Report

_TEXT_PERIOD = 0.25  # seconds; figures that change faster cannot be read


class MonitorWindow(QMainWindow):
    def __init__(self, link: Link, layout_file: Path | None = None) -> None:
        """Listens once Qt runs. The layout is remembered in `layout_file`, if given."""
        super().__init__()
        self.setWindowTitle("Mikado monitor")
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self._layout_file = layout_file
        self._selected: tuple[int, ...] = ()
        self._target: Target | None = None
        self._back = self._resets = 0
        self._numbering: tuple[object, ...] | None = None  # of the array on screen
        self._text_due = 0.0
        arrays = Arrays(link)
        self.analyst = Analyst(link, arrays)
        self.painter = Painter(link, arrays, self.analyst)
        self.scanner = Scanner(arrays, self.analyst)
        self.workers = self.analyst, self.painter, self.scanner
        self.controls, self.headline, self.status = Controls(), Headline(), StatusStrip(link.results)
        self.histogram, self.picture, self.panels = HistogramView(), PictureView(), Panels()
        self.menu_actions = MenuActions(self, link, self.status.announce)
        self._arrange()
        self._connect()
        self._restore()
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(round(1000 * PERIOD))
        self._tick()
        for worker in self.workers:
            QTimer.singleShot(0, worker.start)

    def _arrange(self) -> None:
        self.columns, self.rows = QSplitter(), QSplitter(Qt.Orientation.Vertical)
        for splitter, parts in (
            (self.columns, (self.histogram, self.picture)),
            (self.rows, (self.columns, self.panels)),
        ):
            splitter.setHandleWidth(6)
            for part in parts:
                splitter.addWidget(part)
        centre = QWidget()
        stack = QVBoxLayout(centre)
        stack.setContentsMargins(6, 4, 6, 0)
        stack.addWidget(self.headline)
        stack.addWidget(self.rows, 1)
        self.veil = QWidget(centre)  # over the plots while they are stale
        self.veil.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.addToolBar(self.controls)
        self.setCentralWidget(centre)
        self.setStatusBar(self.status)
        self.picture.strips.all[0].widget.setFocus()

    def _connect(self) -> None:
        controls = self.controls
        controls.pause.toggled.connect(self._pause)
        controls.back.triggered.connect(lambda: self._step(+1))
        controls.forward.triggered.connect(lambda: self._step(-1))
        controls.reset.triggered.connect(self._reset)
        controls.light.toggled.connect(self._apply_theme)
        controls.full_screen.triggered.connect(
            lambda: self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
        )
        self.picture.site_clicked.connect(self._select)
        self.picture.grid.image_clicked.connect(controls.choose)
        self.headline.filling.clicked.connect(self._select_target)
        self.headline.measure.triggered.connect(lambda: self.panels.open(Panel.FIDELITY))
        controls.target.triggered.connect(self._ask_for_target)
        self.picture.scale.refused.connect(self.status.announce)
        self.panels.sites.clicked.connect(self._select)
        self.histogram.all_sites.clicked.connect(lambda: self._select(None, False))
        QShortcut(QKeySequence("Esc"), self).activated.connect(lambda: self._select(None, False))
        controls.calibrate.triggered.connect(self._calibrate)
        menu, actions = controls.calibration, self.menu_actions
        self._offer(menu, "Calibrate…", self._calibrate)
        self._offer(menu, "Load…", lambda: actions.load(self._calibration_name()))
        self._new_layout = self._offer(menu, "New hologram…", actions.set_layout)
        self._refit = self._offer(menu, "Refit…", lambda: actions.refit(self._calibration_name()))
        self._report = self._offer(menu, "Report of the last fit…", actions.show_report)
        controls.export.aboutToShow.connect(self._list_exports)

    def _offer(self, menu: QMenu, text: str, work: Callable[[], None]) -> QAction:
        action = QAction(text, menu)
        action.triggered.connect(work)
        menu.addAction(action)
        return action

    def _list_exports(self) -> None:
        """The menu names the views that are in sight."""
        menu = self.controls.export
        menu.clear()
        for name, widget, table in (
            ("Histogram", self.histogram.plot.widget, self._histogram_table),
            (self.picture.view.value, self.picture.canvas, self._picture_table),
            (self.panels.panel.value, self.panels.currentWidget(), self._panel_table),
        ):
            file = name.lower().replace(" ", "-")
            self._offer(
                menu, f"{name} as PNG…", lambda *_, f=file, w=widget: self.menu_actions.export_png(f, w)
            )
            self._offer(
                menu, f"{name} as CSV…", lambda *_, f=file, t=table: self.menu_actions.export_csv(f, t())
            )
            menu.addSeparator()
        self._offer(menu, "Window as PNG…", lambda: self.menu_actions.export_png("monitor", self))

    def _histogram_table(self) -> Table | None:
        return view_csv.histogram_table(self.histogram.figures) if self.histogram.figures else None

    def _picture_table(self) -> Table | None:
        return view_csv.picture_table(self.picture.picture) if self.picture.picture else None

    def _panel_table(self) -> "Table | Report | None":
        panels, details = self.panels, self.panels.trends.details
        if view := panels.analysis_view:
            return view.analysis.report
        if panels.panel is Panel.TRENDS:
            points, later = details.trends, details.survival_trends
            return view_csv.trends_table(points, later) if points and later else None
        if panels.panel is Panel.STEPS:
            return view_csv.tiles_table(panels.steps.tiles, "step") if panels.steps.tiles else None
        figures = self.histogram.figures  # drawn from the same snapshot as the tiles
        return (
            view_csv.tiles_table(panels.sites.tiles, "site", figures.array)
            if figures and panels.sites.tiles
            else None
        )

    def _calibration_name(self) -> str | None:
        figures = self.analyst.snapshot.figures
        return figures.latest.fields.get("calibration_name") if figures else None

    def _calibrate(self) -> None:
        """For the camera that has no calibration, or else for the frames on screen."""
        snapshot = self.analyst.snapshot
        if learning := snapshot.status.get("learning"):
            self.menu_actions.calibrate(learning["camera"], None, replaces=False)
            return
        camera, image = snapshot.figures.source if snapshot.figures else (None, None)
        routed = any(route["image"] == image for route in snapshot.status["routes"])
        in_use = snapshot.figures.array.whole if snapshot.figures else None
        self.menu_actions.calibrate(camera, image if routed else None, replaces=True, in_use=in_use)

    def _ask_for_target(self) -> None:
        def choose(target: Target | None) -> None:
            self._target = target

        snapshot = self.analyst.snapshot
        if snapshot.figures:
            dialog = TargetDialog(self, snapshot, snapshot.figures, self._selected)
            dialog.chosen.connect(choose)
            dialog.open()

    def _select_target(self) -> None:
        if figures := self.analyst.snapshot.target:
            self._selected = () if self._selected == figures.target.sites else figures.target.sites

    def _pause(self) -> None:
        self._back = 0

    def _step(self, frames: int) -> None:
        self.controls.pause.setChecked(True)
        self._back = max(0, min(self._back + frames, self.painter.depth - 1))

    def _reset(self) -> None:
        self._resets += 1
        self.panels.scan.scan.choose(None)
        self.controls.pause.setChecked(False)

    def _select(self, site: int | None, add: bool) -> None:
        others = tuple(each for each in self._selected if each != site) if add else ()
        repeated = site in self._selected and (add or len(self._selected) == 1)
        self._selected = others if site is None or repeated else (*others, site)

    def _choice(self) -> Choice:
        controls = self.controls
        return Choice(
            source=controls.chosen_source,
            since_reset=controls.span.currentIndex() == 1,
            window=controls.frames.value(),
            sites=self._selected,
            resets=self._resets,
            paused=controls.pause.isChecked(),
            back=self._back,
            view=self.picture.view,
            reduction=self.picture.reduction,
            panel=self.panels.panel,
            order=self.panels.order.currentData(),
            ranks=self.panels.ranks,
            levels=self.picture.levels,
            scan=self.panels.scan.choice,
            repeats=self.panels.fidelity.images.chosen,
            target=self._target,
            numbering=self._numbering,
        )

    def _tick(self) -> None:
        snapshot, painter = self.analyst.snapshot, self.painter
        painted = painter.painted  # read first: the pictures are at least as new
        figures, picture, trace = snapshot.figures, painter.picture, painter.trace
        # The first picture may come before the first figures, and a site that is picked on it stays picked.
        array = figures.array if figures else picture.array if picture else None
        if array and array.numbering != self._numbering:
            self._numbering, self._selected, self._target = array.numbering, (), None
            for dialog in self.findChildren(TargetDialog):  # what is typed there is of the earlier sites
                dialog.reject()
        if snapshot.shots and len(snapshot.shots[-1].sequences) > 1:
            self.picture.offer_the_shot()
        choice = self.analyst.choice = painter.choice = self.scanner.choice = self._choice()
        painter.hidden = self.isMinimized()
        step = self.panels.step
        traced = step and step <= len(trace.labels) and picture and trace.result is picture.result
        self.histogram.draw(figures, snapshot.image_on_screen)
        self.picture.draw(picture, painter.shot, working=painted not in (None, choice.view))
        step_labels = trace.labels[step - 1] if step and traced else None
        self.picture.select(figures.source if figures else None, self._selected, step_labels)
        self.panels.draw(snapshot, trace, self._selected)
        if view := self.panels.analysis_view:
            self._draw_analysis(view, choice, snapshot)
        if time.monotonic() > self._text_due:
            self._text_due = time.monotonic() + _TEXT_PERIOD
            self._write(snapshot)

    def _draw_analysis(self, view: AnalysisView, choice: Choice, snapshot: Snapshot) -> None:
        analysis, notice, work = self.scanner.analysis, self.scanner.fault, ""
        if snapshot.figures is None:
            notice = "No results yet."
        elif not notice and (analysis is None or analysis.question != choice.question):
            work = wording.WORKING
        elif not notice and self.scanner.is_behind:
            work = "Updating…"
        view.draw(analysis, notice, work)

    def _stale_area(self) -> QRect:
        """A scan's figures are no less true for its having ended."""
        if self.panels.analysis_view:
            return self.columns.geometry().translated(self.rows.pos())
        return self.rows.geometry()

    def _write(self, snapshot: Snapshot) -> None:
        diagnosis, figures, picture, paused_on = (
            snapshot.diagnosis,
            snapshot.figures,
            self.picture.picture,
            None,
        )
        if self.analyst.fault:
            diagnosis = Diagnosis(Level.BAD, "Cannot follow", self.analyst.fault, stale=True)
        elif snapshot.choice.paused:
            diagnosis = Diagnosis(Level.IDLE, "Paused", f"Counting goes on. Live: {diagnosis.title.lower()}.")
            if figures and picture and picture.result and picture.array is figures.array:
                paused_on = picture.result
        self.headline.draw(diagnosis, snapshot, paused_on)
        self.veil.setGeometry(self._stale_area())
        self.veil.setVisible(diagnosis.stale)
        self.status.draw(snapshot, self.painter.fault)
        self.controls.show_sources(snapshot.sources, snapshot.names, figures.source if figures else None)
        self.controls.target.setEnabled(figures is not None)
        self.controls.forward.setEnabled(self._back > 0)
        status = snapshot.status if snapshot.connected else {}
        needs = {self._refit: "routes", self._new_layout: "routes", self._report: "candidate"}
        for action in self.controls.calibration.actions():
            action.setEnabled(bool(status.get(needs.get(action, "run"))))
        self.controls.calibrate.setVisible(bool(status.get("learning")))
        self.controls.calibrate.setEnabled(bool(status.get("learning")) and not status.get("changing"))
        self.menu_actions.check()

    def _apply_theme(self) -> None:
        theme = THEMES["light" if self.controls.light.isChecked() else "dark"]
        QApplication.setPalette(theme.palette())
        for view in (self.headline, self.histogram, self.picture, self.panels, self.status):
            view.set_theme(theme)
        self.veil.setStyleSheet(
            f"background: {translucent(theme.window, 0.62).name(QColor.NameFormat.HexArgb)}"
        )

    def _restore(self) -> None:
        layout = Layout()
        try:
            layout = load_layout(self._layout_file) if self._layout_file else layout
        except NewerLayout as error:
            self._layout_file = None
            self.status.announce(str(error))
        if not self.restoreGeometry(QByteArray.fromHex(layout.geometry.encode())):
            screen = self.screen()
            self.resize(
                QSize(1500, 900).boundedTo(screen.availableSize() - QSize(0, 30)) if screen else self.size()
            )
        self.columns.setSizes(layout.columns)
        self.rows.setSizes(layout.rows)
        self.controls.light.setChecked(layout.theme == "light")
        self.controls.span.setCurrentIndex(int(layout.since_reset))
        self.controls.frames.setValue(layout.window)
        self.histogram.logarithmic.setChecked(layout.logarithmic)
        self.picture.show_marks.setChecked(layout.marks)
        self.picture.show_numbers.setChecked(layout.numbers)
        self.picture.open(layout.view or View.FRAME)
        self.picture.chosen_view = layout.view
        self.panels.open(layout.panel)
        self.panels.order.setCurrentText(layout.order.value)
        self.panels.scan.fit.choose(layout.fit)
        self.panels.scan.happens.enter(layout.event)
        self.panels.scan.given.enter(layout.given)
        self.panels.scan.groups.use(layout.groups or None)
        self.controls.chosen_source = layout.source
        self._apply_theme()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self._timer.stop()
        for worker in self.workers:
            worker.stop()
        choice = self._choice()
        layout = Layout(
            geometry=self.saveGeometry().data().hex(),
            columns=tuple(self.columns.sizes()),
            rows=tuple(self.rows.sizes()),
            theme="light" if self.controls.light.isChecked() else "dark",
            view=self.picture.chosen_view,
            panel=choice.panel,
            order=choice.order,
            since_reset=choice.since_reset,
            window=choice.window,
            logarithmic=self.histogram.logarithmic.isChecked(),
            marks=self.picture.show_marks.isChecked(),
            numbers=self.picture.show_numbers.isChecked(),
            source=choice.source,
            fit=choice.scan.fit,
            event=choice.scan.event,
            given=choice.scan.given,
            groups=choice.scan.groups,
        )
        if self._layout_file:
            with suppress(OSError, MikadoError):  # a read-only home is no reason to stay open
                save_layout(self._layout_file, layout)
        super().closeEvent(event)
