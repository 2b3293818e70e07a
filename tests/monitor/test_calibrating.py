"""The window on a service that has no calibration."""

import pytest

from monitor_needs import need_qt
from processes import Service

need_qt()

from PyQt6.QtWidgets import QMessageBox  # noqa: E402

from mikado_client.monitor.views.report_dialog import ReportDialog  # noqa: E402


@pytest.mark.slow
def test_it_shows_the_frames_and_calibrates_them(open_window, start_lab):
    with Service(None) as service:
        lab, user = start_lab(service), open_window(service.results)
        calibrate = user.window.controls.calibrate
        user.read("No calibration yet")
        user.calibrate()
        box = user.dialog(QMessageBox)
        assert "no recent frame" in box.text()
        box.accept()

        for _ in range(3):
            user.sees(*lab.shoot())
        user.open_tab("Mean")
        user.wait(lambda: user.window.picture.picture.caption == "Running mean of 3 frames")
        user.wait(calibrate.isEnabled)
        user.calibrate()
        report = user.dialog(ReportDialog)
        assert "doubtful, and is not in use" in report.heading.text() and "Warning" in report.details.text()
        user.click(report.dismiss)
        assert not service.controller().status()["calibrations"]

        for _ in range(100):
            lab.shoot()
        user.wait(lambda: calibrate.isEnabled() and "103 frames" in user.read("No calibration yet"))
        user.calibrate()
        report = user.dialog(ReportDialog)
        assert "sound, and is in use" in report.heading.text() and not report.page.pixmap.isNull()
        user.click(report.dismiss)
        user.read("Detecting well", lab.shoot)
        assert not calibrate.isVisible()
