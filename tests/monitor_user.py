"""Someone at the monitor, who waits, reads and clicks."""

from PyQt6.QtCore import QCoreApplication, QEvent, QPointF, Qt
from PyQt6.QtWidgets import QFileDialog, QLineEdit

from mikado_client.monitor.views.calibrate_dialog import CalibrateDialog
from processes import PATIENCE

_NESTED_LAYOUTS = 10  # more than lie between the window and a plot


class User:
    """Sits at the window."""

    def __init__(self, qtbot, window):
        self.qtbot, self.window = qtbot, window

    def wait(self, condition, meanwhile=None):
        def met():
            if value := condition():
                found.append(value)
            elif meanwhile:
                meanwhile()
                self.qtbot.wait(40)
            return bool(value)

        found = []
        self.qtbot.waitUntil(met, timeout=1000 * PATIENCE)
        return found[0]

    @property
    def diagnosis(self):
        return self.window.headline.diagnosis.value.text()

    def read(self, words, meanwhile=None):
        """Wait for a diagnosis, and return its small print."""
        self.wait(lambda: words in self.diagnosis, meanwhile)
        return self.window.headline.diagnosis.caption.text()

    def counted(self, frames):
        self.wait(lambda: (figures := self.window.histogram.figures) and figures.frames == frames)
        return self.window.histogram.figures

    def sees(self, frame):
        view = self.window.picture
        self.wait(lambda: view.picture and view.picture.values.tobytes() == frame.pixels.tobytes())
        self.settle()
        return view.picture

    def sees_shot(self, frames):
        """The panes that show these frames."""
        grid = self.window.picture.grid

        def shown():
            pictures = [pane.image.picture for pane in grid.shown]
            return [picture and picture.values.tobytes() for picture in pictures]

        self.wait(lambda: shown() == [frame and frame.pixels.tobytes() for frame in frames])
        self.settle()
        return grid.shown

    def settle(self):
        """Let Qt finish its layout, in which one step may ask for the next."""
        before, view = None, self.window.picture
        plots = [*view.strips.shown, *(pane.strip for pane in view.grid.shown)]
        while before != (now := [(plot.box.geometry(), plot.box.viewRect()) for plot in plots]):
            before = now
            for _ in range(_NESTED_LAYOUTS):
                QCoreApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)

    def trends(self, condition):
        self.wait(lambda: (points := self.window.panels.trends.details.trends) and condition(points))

    def click(self, widget, place=None, modifier=Qt.KeyboardModifier.NoModifier):
        self.qtbot.mouseClick(widget, Qt.MouseButton.LeftButton, modifier, place or widget.rect().center())

    def press(self, action):
        self.click(self.window.controls.button(action))

    def open_tab(self, name):
        for bar in (self.window.picture.tabs, self.window.panels.tabBar()):
            for index in range(bar.count()):
                if bar.tabText(index) == name:
                    return self.click(bar, bar.tabRect(index).center())
        raise AssertionError(f"no tab is called {name}")

    def type(self, field, text):
        field.selectAll()
        self.qtbot.keyClick(field, Qt.Key.Key_Delete)
        self.qtbot.keyClicks(field, text)
        self.qtbot.keyClick(field, Qt.Key.Key_Return)

    def choose(self, box, ending):
        """The entry of a list whose text ends so, once it is offered."""
        entries = self.wait(lambda: [n for n in range(box.count()) if box.itemText(n).endswith(ending)])
        box.setCurrentIndex(entries[0])
        box.activated.emit(entries[0])

    def pick(self, menu, text):
        menu.popup(self.window.pos())
        (action,) = (action for action in menu.actions() if action.text() == text)
        self.wait(action.isEnabled)
        self.click(menu, menu.actionGeometry(action).center())

    def pick_file(self, path):
        dialog = self.dialog(QFileDialog)
        # A field that has the focus does not take the name.
        dialog.findChild(QLineEdit).setText(str(path))
        dialog.accept()

    def calibrate(self, layout=None, orientation=""):
        """With the button that is in sight while there is no calibration."""
        self.wait(self.window.controls.calibrate.isEnabled)
        self.press(self.window.controls.calibrate)
        dialog = self.dialog(CalibrateDialog)
        if layout:
            self.choose(dialog.traps, "From a file…")
            self.pick_file(layout)
            dialog.orientation.setCurrentText(orientation)
        self.click(dialog.start)

    def dialog(self, kind):
        return self.wait(lambda: [each for each in self.window.findChildren(kind) if each.isVisible()])[0]

    @property
    def strip(self):
        """The picture's first."""
        return self.window.picture.strips.shown[0]

    def on_screen(self, row, column, plot=None):
        """Use it at once: the layout may change again as soon as Qt runs."""
        self.wait(lambda: (picture := self.window.picture.picture) and picture.array)
        self.settle()
        plot = plot or self.strip
        return plot.widget.mapFromScene(plot.box.mapViewToScene(QPointF(column, row)))
