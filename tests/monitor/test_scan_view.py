"""The Scan and Fidelity views, and the frame view's scale and strips, against a real service."""

import csv
import threading

import numpy as np
import pytest

from analysis_scenes import dataset
from lab_scene import header, small_array
from mikado import Calibration, Simulator
from mikado.analysis import collect_results, fidelity, scan
from mikado.analysis.scans.curves import CURVES, lorentzian
from mikado.contract.wire import Result
from mikado_client import Notice
from mikado_client.monitor.data import analyses, shot_log
from mikado_client.monitor.data.snapshot import Choice, ScanChoice, View
from mikado_client.statistics import ShotStatistics
from mikado_client.statistics.sorting import Target
from monitor_needs import need_qt
from processes import PATIENCE, Service

need_qt()

from PyQt6.QtCore import QPoint, Qt  # noqa: E402
from PyQt6.QtWidgets import QFileDialog, QInputDialog  # noqa: E402

CALIBRATION = small_array()


def take(lab, rng, *kept, shot=None, **parameters):
    """One shot, in which these shares of the atoms last into each later image."""
    atoms = np.logical_and.accumulate([rng.random(20) < chance for chance in (0.6, *kept)])
    lab.send(*map(lab.simulator.frame, atoms), shot=shot, **parameters)
    return atoms


def curve_of(user, shots):
    view = user.window.panels.scan

    def finished():
        shown = view.analysis
        return shown.report and shown.report.data["shots"].sum() == shots and not shown.provisional and shown

    return user.wait(finished)


def test_the_curve_grows_equals_the_commands_and_starts_anew(lab, user, tmp_path):
    rng, x, name = np.random.default_rng(0), np.tile(np.linspace(-3, 3, 13), 8), "<b>δ"
    view, atoms = user.window.panels.scan, []
    user.open_tab("Scan")
    lab.shoot(2)
    user.wait(lambda: "No shot has parameters" in view.notes.text())
    for count, each in enumerate(x, 1):
        kept = lorentzian(each, 0.4, 1.5, -0.9, 0.95)
        atoms.append(take(lab, rng, kept, scan=1, counter=count, power=2, **{name: each}))
        if count == 20:
            curve_of(user, 20)
    shown, expected = curve_of(user, len(x)), scan(dataset(np.array(atoms), x=x), "x", fit="lorentzian")
    np.testing.assert_allclose(view.points[0].getData(), [x[:13], 100 * expected.data["survival"]])
    np.testing.assert_allclose(shown.series[0].share.high, 100 * expected.data["survival_high"])
    assert shown.report.fit.data["centre"] == pytest.approx(float(expected.fit.data["centre"]))
    curve, centre, *_ = view.values.text().split()
    assert curve == "lorentzian" and float(centre) == pytest.approx(0.4, abs=0.15) and view.line.isVisible()
    assert view.plot.item.getAxis("bottom").label.toPlainText().strip() == name

    user.pick(user.window.controls.export, "Scan as CSV…")
    user.dialog(QFileDialog).fileSelected.emit(str(tmp_path / "scan.csv"))
    user.wait((tmp_path / "scan.csv").exists)
    with (tmp_path / "scan.csv").open(encoding="utf-8-sig") as file:
        assert [float(row[name]) for row in csv.DictReader(file)] == x[:13].tolist()

    for state in "up", "down", "up":
        take(lab, rng, 0.5, scan=2, state=state, **{name: 1.0})
    assert curve_of(user, 3).ticks == ("up", "down")
    user.choose(view.scan, " 1")
    assert curve_of(user, len(x)).titles[0] == name
    user.choose(view.scan, "pooled")
    assert "2 scans are pooled" in " ".join(curve_of(user, len(x) + 3).notes)
    assert user.window.scanner.fault == ""


def test_parameters_that_come_after_the_frames_reach_the_curve(lab, user):
    rng, control, results = np.random.default_rng(1), lab.service.controller(), lab.service.subscriber()
    user.open_tab("Scan")
    for shot in range(900, 904):
        take(lab, rng, shot % 2, shot=shot)
        control.annotate(results.wait_for(shot, 1), {"time": shot % 2})
    assert curve_of(user, 4).series[0].share.value.tolist() == [0, 100]


def test_a_finished_scan_stays_in_sight_and_unveiled(lab, user):
    rng, window = np.random.default_rng(1), user.window
    for shot in range(6):
        take(lab, rng, 0.5, shot=shot, time=shot % 3)
    for shot in range(4):  # the lab idles, under labels that start again
        take(lab, rng, 0.5, shot=shot)
    user.wait(lambda: window.analyst.counted == 20)
    user.read("Stale for")
    user.open_tab("Scan")
    assert len(curve_of(user, 6).series[0].x) == 3
    plot, veil = window.panels.scan.plot.widget, window.veil
    user.wait(lambda: veil.isVisible() and veil.geometry().bottom() < plot.mapTo(veil.parent(), QPoint()).y())


def test_a_view_that_is_still_working_says_so(lab, user, monkeypatch):
    rng, view, go_on = np.random.default_rng(1), user.window.panels.scan, threading.Event()
    user.open_tab("Scan")
    for shot in range(4):
        take(lab, rng, 0.5, time=shot % 2)
    curve_of(user, 4)
    user.wait(lambda: not view.working.isVisible())
    scan_view = analyses.scan_view
    monkeypatch.setattr(analyses, "scan_view", lambda *given: go_on.wait(PATIENCE) and scan_view(*given))
    try:
        take(lab, rng, 0.5, time=0)
        user.wait(lambda: view.working.isVisible() and view.working.text() == "Updating…")
        user.type(view.happens, "image0")
        user.wait(lambda: view.working.text() == "Working…" and not view.values.isEnabled())
    finally:
        go_on.set()
    user.wait(
        lambda: (
            view.notes.text().startswith("image0: 5 shots at 2 settings.") and not view.working.isVisible()
        )
    )


def scanned(chance, x, fit=None):
    """What the Scan view makes of shots in which atoms survive with these chances."""
    rng = np.random.default_rng(4)
    survivors = rng.random((10, len(x), 50)) < chance[:, None]
    atoms = np.stack([np.ones_like(survivors), survivors], 2).reshape(-1, 2, 50)
    data = collect_results(atoms, {"x": np.tile(x, 10)})
    return analyses.scan_view(data, Choice(scan=ScanChoice(fit=fit)), False)


SHAPES = {
    "lorentzian": (2.0, 0.6, -0.9, 0.95),
    "gaussian": (2.0, 0.8, -0.9, 0.95),
    "rabi": (2.0, 0.4, 1.0, -0.9, 0.95),
    "oscillation": (0.7, 0.1, 3.1, 0.45, 0.5),
    "exponential": (1.2, 0.9, 0.05),
}
X = np.linspace(0, 4, 41)


@pytest.mark.parametrize("curve", CURVES)
def test_the_curve_that_made_the_points_is_suggested(curve):
    shown = scanned(CURVES[curve].function(X, *SHAPES[curve]), X)
    assert shown.figures[0] == ("suggested curve", curve) and not shown.doubtful


def test_where_a_shot_ends_with_the_sorting_the_targets_filling_is_scanned():
    atoms = np.zeros((4, 2, 10), bool)
    atoms[:2, 1, :2] = atoms[2:, 1, :4] = True
    data = collect_results(atoms, {"speed": [2, 2, 1, 1]})
    shown = analyses.scan_view(data, Choice(), False, Target(1, (0, 1, 2, 3)))
    assert shown.titles == ("speed", "Filling (%)") and shown.series[0].share.value.tolist() == [100, 50]


def test_level_points_get_no_curve():
    shown = scanned(np.full(len(X), 0.7), X)
    assert shown.line is None and "no curve" in shown.notes[1]


def test_points_that_no_curve_fits_get_the_closest_as_a_bad_fit():
    shown = scanned(np.where(np.sin(5 * X) > 0, 0.9, 0.1), X)
    assert shown.figures[0] == ("suggested curve", "oscillation") and shown.doubtful


def test_a_chosen_curve_stays_but_a_better_one_is_named():
    shown = scanned(CURVES["oscillation"].function(X, *SHAPES["oscillation"]), X, fit="lorentzian")
    assert shown.doubtful and shown.figures[0][0] == "centre" and shown.notes[1].startswith("Try Oscillation")


def test_the_fidelity_is_measured_on_the_images_chosen(lab, user):
    rng, view = np.random.default_rng(2), user.window.panels.fidelity
    user.open_tab("Fidelity")
    data = dataset(np.array([take(lab, rng, 0.5, 0.9, 0.9) for _ in range(40)]))
    user.wait(lambda: view.notes.text().startswith("40 shots. The steps between images differ"))
    view.images.setCurrentText("Images 1 to 3")
    user.wait(lambda: view.analysis.ticks == ("1→2", "2→3"))
    assert view.analysis.report.data["loss"] == pytest.approx(float(fidelity(data, [1, 2, 3]).data["loss"]))
    assert view.names.text().splitlines()[3] == "loss" and "differ" not in view.notes.text()


def results_of(atoms, flags=()):
    for number, (shot, image) in enumerate(np.ndindex(atoms.shape[:2])):
        fields = {"shot": shot, "image": image, "flags": ["poor_fit"] * ((shot, image) in flags)}
        yield Result.from_bytes(header(number + 1, CALIBRATION, atoms[shot, image], **fields))


def logged(items):
    log = shot_log.ShotLog()
    for item in items:
        log.add(item)
    return analyses.data_set(log.entries(""), {CALIBRATION.identity: CALIBRATION}, CALIBRATION)


def test_the_running_statistics_and_a_scan_agree_to_the_interval():
    rng, statistics = np.random.default_rng(3), ShotStatistics()
    atoms = np.logical_and.accumulate(rng.random((50, 2, 20)) < rng.random((50, 2, 1)), 1)
    results = list(results_of(atoms, [(3, 0), (9, 1)]))
    for result in results:
        statistics.add(result, CALIBRATION.site_brightness)
    data, (first, second) = logged(results), statistics.streams.values()
    for name, images, stream in ("loading", 0, first), ("survival", (0, 1), second):
        expected = scan(data, images=images).table().iloc[0, :3].tolist()
        assert getattr(stream.sites.total, name)() == pytest.approx(expected)
        assert np.ravel(getattr(stream.trends.points(most=1), name)) == pytest.approx(expected)


def test_late_withdrawals_and_missed_results_leave_their_shots_out():
    items = list(results_of(np.ones((4, 2, 20), bool)))
    items.insert(5, Notice("missed", "", 2))
    items.append(Notice("bad_shot", "", run="r1", camera="", sequences=range(1, 3)))
    assert scan(logged(items)).data["shots"] == 2


def test_the_log_is_bounded_and_the_view_says_so(monkeypatch):
    monkeypatch.setattr(shot_log, "MAX_READINGS", 20 * 6)
    data = logged(results_of(np.ones((10, 2, 20), bool)))
    assert analyses.fidelity_view(data, Choice(), True, CALIBRATION).notes[0] == "The last 3 shots."


def test_only_unlike_images_that_enclose_one_another_give_error_rates():
    dim = CALIBRATION.replace(signal={"brightness": 50.0})
    whole = CALIBRATION.with_images([CALIBRATION, dim, CALIBRATION], ["before", "state", "after"])
    rng = np.random.default_rng(5)
    atoms = rng.random((300, 20)) < 0.5
    shots = np.stack([atoms, atoms & (rng.random(atoms.shape) < 0.9), atoms], 1)
    data = collect_results(shots, names=whole.image_names)
    figures = dict(analyses.fidelity_view(data, Choice(), False, whole).figures)
    assert float(figures["state: false negative"].split()[0]) == pytest.approx(10, abs=2)
    of_two = analyses.fidelity_view(data, Choice(repeats=(0, 1)), False, whole)
    assert not of_two.figures and of_two.notes[0].startswith("Only before and state")


def test_the_chosen_image_stays_chosen_through_a_reset_and_a_restart(lab, open_window, tmp_path):
    user = open_window(lab.service.results, tmp_path / "monitor.json")
    box, histogram = user.window.controls.source, user.window.histogram
    user.wait(lambda: box.count() == 2, lambda: lab.shoot(2))
    box.setCurrentIndex(1)
    user.wait(lambda: histogram.figures and histogram.figures.source.image == 1)
    user.window.controls.reset.trigger()
    user.wait(lambda: histogram.figures is None)
    lab.shoot(1)
    user.wait(lambda: [box.itemText(n) for n in range(box.count())] == ["Image 0", "Image 1"])
    assert box.currentText() == "Image 1" and histogram.figures is None
    user.window.close()
    user = open_window(lab.service.results, tmp_path / "monitor.json")
    user.wait(lambda: user.window.controls.source.currentText() == "Image 1", lambda: lab.shoot(2))


def test_the_colour_scale_is_fixed_dragged_and_typed(lab, user):
    view, button = user.window.picture, Qt.MouseButton.LeftButton
    low, high = user.sees(*lab.send(lab.simulator.frame(True))).shading.levels
    view.fixed.click()
    user.wait(lambda: user.window.painter.choice.levels)
    frame = lab.simulator.frame(True)
    assert user.sees(*lab.send(frame._replace(pixels=frame.pixels + 500))).shading.levels == (low, high)

    bar, port = view.scale.bar.getViewBox().sceneBoundingRect(), view.scale.viewport()
    start, end = (QPoint(20, round(bar.bottom() - part * bar.height())) for part in (0.9, 0.45))
    user.qtbot.mousePress(port, button, pos=start)
    user.qtbot.mouseMove(port, end)
    user.qtbot.mouseRelease(port, button, pos=end)
    user.wait(lambda: view.picture.shading.levels == pytest.approx((low, 2 * high - low), rel=0.02))

    for text in "9 1", "0 2000,5":
        user.qtbot.mouseDClick(port, button, pos=start)
        (dialog := user.dialog(QInputDialog)).setTextValue(text)
        dialog.accept()
    user.wait(lambda: view.scale.levels == (0, 2000.5) and "lower first" in user.window.status.message.text())
    user.open_tab(View.MEAN.value)
    assert not view.fixed.isChecked()


@pytest.mark.parametrize("upright", [False, True])
def test_a_long_chain_is_folded_into_strips_that_can_be_clicked(open_window, start_lab, tmp_path, upright):
    order = slice(None, None, -1 if upright else 1)
    chain = Calibration.from_dict(
        {
            "camera": {"shape": [24, 620][order], "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
            "sites": {"positions": [[12.0, 12.0 + 10 * site][order] for site in range(60)]},
            "psf": {"kind": "gaussian", "hwhm": 1.3},
            "signal": {"brightness": 600.0},
        }
    )
    chain.save(tmp_path / "chain.npz")
    with Service(tmp_path / "chain.npz") as service:
        user, lab = open_window(service.results), start_lab(service)
        user.sees(*lab.send(Simulator(chain).frame()))
        strips = user.window.picture.strips.shown
        assert len(strips) >= 3
        for site in chain.sites:
            assert any(strip.box.viewRect().contains(*site[::-1]) for strip in strips)
        user.click(strips[-1].widget.viewport(), user.on_screen(*chain.sites[57], strips[-1]))
        user.wait(lambda: strips[-1].marks.selected == (57,))
