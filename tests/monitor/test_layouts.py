"""The window on a service whose calibration has the lab's layout."""

import csv

import numpy as np
import pytest

from holograms import GRID, ORIENTATION, Lab, apparatus, ring, with_layout, write_layout
from mikado import Detector, Simulator
from mikado.contract.wire import Result
from mikado.contract.wire.results import detection_fields
from mikado_client.monitor.data.residual import Residuals
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.view_csv import picture_table, write_csv
from monitor_needs import need_qt
from processes import Service

need_qt()

from PyQt6.QtWidgets import QMessageBox  # noqa: E402

from mikado_client.monitor.views.report_dialog import ReportDialog  # noqa: E402
from mikado_client.monitor.views.target_dialog import TargetDialog  # noqa: E402

NAMED = GRID.replace(names=("=1+1", "<b>", *GRID.names[2:]))
STRAY = np.array([[13.0, 9.0]])
ALL_TRAPS = apparatus(np.vstack([GRID.points, STRAY]))


@pytest.fixture(scope="module")
def calibration():
    strays = {"positions": ALL_TRAPS.sites[-1:], "brightness": [600.0], "filling": [0.5]}
    return with_layout(NAMED).replace(strays=strays)


def test_the_residual_takes_out_the_atom_of_a_stray_trap(calibration):
    pixels = Simulator(ALL_TRAPS).frame(np.ones(21, bool)).pixels
    result = Result(detection_fields(Detector(calibration).detect(pixels)))
    residuals = Residuals(SiteArray(calibration))
    row, column = np.rint(ALL_TRAPS.sites[-1] - residuals.window.origin).astype(int)
    around = residuals.of(pixels, result)[row - 2 : row + 3, column - 2 : column + 3]
    assert around.shape == (5, 5) and abs(around.sum()) < 60


def test_names_zones_and_strays_show_and_a_new_hologram_starts_afresh(calibration, open_window, tmp_path):
    calibration.save(tmp_path / "cal.npz")
    with Service(tmp_path / "cal.npz") as service:
        lab, user = Lab(service), open_window(service.results)
        window, view = user.window, user.window.picture
        lab.simulator = Simulator(ALL_TRAPS)
        lab.take(10)
        user.counted(10)
        user.wait(lambda: view.picture and view.picture.array and len(user.strip.marks.strays) == 1)
        assert view.show_numbers.text() == "Names" and user.strip.marks.names == NAMED.names

        def hover(position):
            view.strips.hovered.emit(position)
            return view.readout.text()

        assert hover(ALL_TRAPS.sites[3]).startswith("Site q3 (no. 3, x -8, y 6 um, zone store): ")
        assert "stray" in hover(ALL_TRAPS.sites[-1])

        user.open_tab("Loading")
        user.wait(lambda: view.picture and view.picture.view.is_map)
        write_csv(tmp_path / "map.csv", picture_table(view.picture))
        rows = list(csv.DictReader((tmp_path / "map.csv").read_text("utf-8").splitlines()))
        assert [row["name"] for row in rows[:3]] == ["'=1+1", "<b>", "q2"] and len(rows) == 20
        assert (rows[3]["x (um)"], rows[3]["y (um)"], rows[3]["zone"]) == ("-8", "6", "store")

        user.wait(window.controls.target.isEnabled)
        user.press(window.controls.target)
        dialog = user.dialog(TargetDialog)
        user.type(dialog.sites, "stor")
        assert "Is it 'store'?" in dialog.hint.text()
        user.type(dialog.sites, "store,q4")
        assert user.wait(lambda: window.analyst.snapshot.target).target.sites == (3, 4, 7, 11, 15, 19)
        view.site_clicked.emit(5, False)
        user.wait(lambda: window.histogram.figures.sites == (5,))

        # As many traps as before, so that only the layout tells them apart.
        second = ring(20, 12)
        user.pick(window.controls.calibration, "New hologram…")
        user.pick_file(write_layout(tmp_path / "ring.csv", second))
        user.click(user.dialog(QMessageBox).button(QMessageBox.StandardButton.Yes))
        user.wait(lambda: lab.control.describe()["names"] == list(second.names))
        lab.load_hologram(second)
        lab.take(4)
        figures = user.counted(4)
        assert figures.array.names == second.names and figures.sites == ()
        assert window.analyst.snapshot.target is None
        user.trends(lambda points: points.frames.sum() == 4)
        user.wait(lambda: "not refitted yet" in window.status.calibration.text())
        assert not any(worker.fault for worker in window.workers)


def test_an_event_counts_groups_that_are_given_by_name(calibration, open_window, tmp_path):
    calibration.save(tmp_path / "cal.npz")
    (tmp_path / "pairs.csv").write_text("q2,q3\nq4,q5\nq6,q7\n", "utf-8")
    with Service(tmp_path / "cal.npz") as service:
        camera, user = service.publisher(), open_window(service.results)
        light, scan = Simulator(apparatus(GRID.points)), user.window.panels.scan
        for shot in range(4):
            atoms = np.isin(np.arange(20), [2, 3, 4, 5][: 2 + 2 * (shot % 2)])
            camera.send(light.frame(atoms).pixels, shot, 0, parameters={"time": shot % 2})
        user.counted(4)
        user.open_tab("Scan")
        scan.groups.use(str(tmp_path / "pairs.csv"))
        user.type(scan.happens, "image0[0] & image0[1]")
        user.wait(lambda: "in 3 groups: 4 shots" in scan.notes.text())
        assert scan.analysis.series[0].share.value == pytest.approx([100 / 3, 200 / 3])


@pytest.mark.slow
def test_calibrate_takes_a_layout_and_asks_for_a_symmetric_ones_orientation(open_window, tmp_path):
    with Service(None) as service:
        lab, user = Lab(service), open_window(service.results)
        lab.take(100)
        user.calibrate(write_layout(tmp_path / "grid.csv", GRID))
        box = user.dialog(QMessageBox)
        assert "orientation" in box.text()
        box.accept()
        user.calibrate(tmp_path / "grid.csv", ORIENTATION)
        report = user.dialog(ReportDialog)
        assert "sound, and is in use" in report.heading.text()
        user.click(report.dismiss)
        assert lab.take(5)[1] and user.counted(5).array.names == GRID.names
