import gc
import itertools
import sys

import pytest

from lab_scene import small_array
from mikado import Simulator
from mikado_client.monitor.workers.link import Link
from processes import PATIENCE, Service, until


class Lab:
    """A real service, and a simulated camera that feeds it."""

    def __init__(self, service, **publishing):
        self.service, self.publisher = service, service.publisher(**publishing)
        self.simulator, self._shots = Simulator(small_array(), loss=0.2), itertools.count()

    def shoot(self, images=1):
        return self.send(*self.simulator.shot(images))

    def send(self, *frames, shot=None, **parameters):
        shot = next(self._shots) if shot is None else shot
        for image, frame in enumerate(frames):
            self.publisher.send(getattr(frame, "pixels", frame), shot, image, parameters=parameters or None)
        return frames


@pytest.fixture(scope="module")
def calibration_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("monitor") / "cal.npz"
    small_array().save(path)
    return path


@pytest.fixture(scope="module")
def lab(calibration_file):
    with Service(calibration_file) as service:
        yield Lab(service)


@pytest.fixture
def start_lab():
    """For tests that change their service."""
    return Lab


@pytest.fixture
def open_window(qtbot):
    # Imported here, so that the tests that need no Qt run without it.
    from PyQt6.QtCore import QCoreApplication, QEvent

    from mikado_client.monitor.app import application
    from mikado_client.monitor.views.window import MonitorWindow
    from monitor_user import User

    windows, interval = [], sys.getswitchinterval()

    def open_(results, layout_file=None, wait=True, **link):
        application()
        windows.append(window := MonitorWindow(Link(results, **link), layout_file))
        if layout_file is None:
            window.resize(1366, 700)
        window.show()
        user = User(qtbot, window)
        if wait:
            user.wait(lambda: window.analyst.snapshot.status)
        return user

    yield open_
    for window in windows:
        window.close()
        for worker in window.workers:
            worker.join(PATIENCE)
        window.deleteLater()
    # Here, and not in whichever thread next collects: widgets must die in Qt's own.
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()
    sys.setswitchinterval(interval)


@pytest.fixture
def user(lab, open_window):
    # Frames of the test before must be answered first, or this window would count them.
    with lab.service.subscriber() as subscriber:
        lab.send(*lab.simulator.shot(), shot="between tests")
        until(
            lambda: "between tests" in [getattr(item, "shot", None) for item in subscriber.poll()], PATIENCE
        )
    return open_window(lab.service.results)
