"""The monitor as a program."""

import gc
import signal
import sys
import traceback

from PyQt6.QtWidgets import QApplication

from mikado_client.monitor.data.window_layout import layout_path
from mikado_client.monitor.views.window import MonitorWindow
from mikado_client.monitor.workers.link import Link


def application() -> QApplication:
    """Qt, set up for the monitor."""
    running: object = QApplication.instance()
    made = running if isinstance(running, QApplication) else QApplication(["mikado"])
    made.setStyle("Fusion")  # the one style that takes a palette on every system
    # Each call into Qt lets go of the interpreter. By default a busy thread would then keep it for 5 ms.
    sys.setswitchinterval(0.0005)
    return made


def run(link: Link) -> None:
    qt = application()
    show(qt, MonitorWindow(link, layout_path()))


def show(qt: QApplication, window: MonitorWindow) -> None:
    """Run until the window is closed, or until Ctrl-C."""
    sys.excepthook = traceback.print_exception  # without a hook, PyQt aborts on an exception
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: qt.closeAllWindows())
    window.show()
    gc.freeze()  # a full collection would otherwise walk every imported object, with the window frozen
    qt.exec()
    for worker in window.workers:
        worker.join(0.5)
