"""The real window against a real service."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from lab_scene import small_array
from mikado_client.monitor.data.snapshot import View
from monitor_needs import need_qt

need_qt()

from PyQt6.QtCore import QPoint, QPointF, Qt  # noqa: E402
from PyQt6.QtGui import QImage, QMouseEvent, QWheelEvent  # noqa: E402
from PyQt6.QtWidgets import QApplication, QFileDialog, QLabel, QMessageBox  # noqa: E402

SITES = small_array().sites


def showing(user, view):
    user.open_tab(view.value)
    return user.wait(lambda: (picture := user.window.picture.picture) and picture.view is view and picture)


def test_a_burst_is_counted_whole_and_the_figures_match_the_truth(lab, user):
    truth = np.array([[frame.occupied for frame in lab.shoot(2)] for _ in range(150)])
    user.wait(lambda: user.window.analyst.counted == 300)
    figures, headline = user.counted(150), user.window.headline
    assert figures.histogram.counts.sum() == truth[:, 0].size
    assert figures.peaks.filled.centre == pytest.approx(600, rel=0.03)
    assert user.window.histogram.threshold.value() == pytest.approx(figures.latest.threshold)
    user.wait(
        lambda: headline.survival.value.text() == f"{100 * truth[:, 1].sum() / truth[:, 0].sum():.1f} %"
    )
    user.wait(lambda: headline.loading.value.text() == f"{100 * truth[:, 0].mean():.1f} %")
    user.wait(lambda: headline.atoms.value.text() == str(truth[-1, 0].sum()))
    user.trends(lambda points: points.frames.sum() == 150)
    user.wait(lambda: np.isclose(user.window.panels.trends.latency.limit.value(), 100))

    np.testing.assert_allclose(showing(user, View.LOADING).values, 100 * truth[:, 0].mean(0))
    np.testing.assert_allclose(
        showing(user, View.SURVIVAL).values, 100 * truth[:, 1].sum(0) / truth[:, 0].sum(0)
    )
    np.testing.assert_allclose(showing(user, View.BRIGHTNESS).values, 600, rtol=0.04)

    user.wait(lambda: user.window.controls.source.count() == 2)
    user.qtbot.keyClick(user.window.controls.source, Qt.Key.Key_Down)
    user.wait(lambda: headline.loading.value.text() == f"{100 * truth[:, 1].mean():.1f} %")


def test_the_frame_is_the_right_way_round_with_its_marks_on_the_light(lab, user):
    (frame,) = lab.send(lab.simulator.frame(np.arange(20) == 3))
    user.sees(frame)
    view = user.window.picture
    assert user.strip.marks.labels.tolist() == frame.occupied.tolist()
    user.click(view.show_marks)
    screen = user.strip.widget.grab().toImage()
    places = [user.on_screen(*site) for site in SITES]
    assert np.argmax([screen.pixelColor(place).lightness() for place in places]) == 3
    assert places[1].x() > places[0].x() and places[5].y() > places[0].y()
    assert not len(user.strip.marks.labels)


def test_a_site_near_the_threshold_leads_the_grid(lab, user):
    full, dark = (lab.simulator.frame(np.arange(20) == site).pixels for site in (7, None))
    for share in np.linspace(0.02, 0.6, 120):
        lab.send(share * full + (1 - share) * dark)
    user.counted(120)
    user.open_tab("Sites")
    panels = user.window.panels
    user.wait(lambda: panels.sites.tiles and panels.sites.tiles[0].key == 7)
    user.qtbot.keyClick(panels.order, Qt.Key.Key_End)
    user.wait(lambda: panels.sites.tiles[0].key == 0)
    user.qtbot.keyClick(panels.pages, Qt.Key.Key_Down)
    user.wait(lambda: panels.sites.tiles[0].key == panels.sites.capacity)


def test_the_cursor_reads_values_and_the_wheel_zooms(lab, user):
    (frame,) = lab.send(lab.simulator.frame(True))
    user.sees(frame)
    view, buttons, keys = user.window.picture, Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    port, place = user.strip.widget.viewport(), QPointF(user.on_screen(16, 25))
    QApplication.sendEvent(
        port, QMouseEvent(QMouseEvent.Type.MouseMove, place, port.mapToGlobal(place), buttons, buttons, keys)
    )
    user.wait(lambda: f"Row 16, column 25: {frame.pixels[16, 25]:.5g} counts.  Site 7" in view.readout.text())

    whole = user.strip.box.viewRect().height()
    turn = QPoint(), QPoint(0, 360), buttons, keys, Qt.ScrollPhase.NoScrollPhase, False
    QApplication.sendEvent(port, QWheelEvent(place, port.mapToGlobal(place), *turn))
    zoomed = user.strip.box.viewRect().height()
    user.sees(*lab.shoot())
    assert user.strip.box.viewRect().height() == pytest.approx(zoomed) and zoomed < 0.7 * whole
    user.click(view.fit)
    assert user.strip.box.viewRect().height() == pytest.approx(whole, rel=0.1)


def test_clicking_a_site_selects_it_everywhere(lab, user):
    frames = [lab.shoot()[0] for _ in range(30)]
    truth, window = np.array([frame.occupied for frame in frames]), user.window
    user.counted(30)
    user.sees(frames[-1])
    port = user.strip.widget.viewport()
    user.click(port, user.on_screen(*SITES[13]))
    user.wait(lambda: window.histogram.caption.text() == "Site 13, 30 frames")
    assert window.histogram.figures.loading.value == truth[:, 13].mean()
    assert user.strip.marks.selected == (13,)
    user.trends(lambda points: points.atoms.tolist() == truth[:, 13].tolist())

    user.click(port, user.on_screen(*SITES[2]), Qt.KeyboardModifier.ControlModifier)
    user.wait(lambda: window.histogram.figures.sites == (13, 2))
    assert window.histogram.figures.histogram.counts.sum() == 60

    user.open_tab("Sites")
    grid = window.panels.sites
    user.wait(lambda: 2 in [tile.key for tile in grid.tiles] and grid.chosen == (13, 2))
    site = grid.tiles[1].key
    user.click(grid, grid.place(1).center().toPoint())
    user.wait(lambda: window.histogram.figures.sites == user.strip.marks.selected == (site,))
    user.click(window.histogram.all_sites)
    user.wait(lambda: window.histogram.caption.text() == "All 20 sites, 30 frames")


def test_a_site_that_is_clicked_before_the_first_figures_stays_selected(lab, user, monkeypatch):
    with monkeypatch.context() as busy:
        busy.setattr(user.window.analyst, "_count", lambda: None)
        user.sees(*lab.shoot())
        user.click(user.strip.widget.viewport(), user.on_screen(*SITES[13]))
    user.wait(lambda: user.window.histogram.figures)
    assert user.strip.marks.selected == (13,)


def test_pause_holds_the_display_and_steps_back_while_counting_goes_on(lab, user):
    frames, controls = [lab.shoot()[0] for _ in range(12)], user.window.controls
    user.counted(12)
    user.sees(frames[-1])
    user.press(controls.pause)
    user.read("Paused")
    for _ in range(5):
        (newest,) = lab.shoot()
    user.wait(lambda: user.window.analyst.counted == 17 and user.window.painter.depth >= 12)
    for back in (2, 3, 4):
        user.press(controls.back)
        user.sees(frames[-back])
    user.wait(controls.forward.isEnabled)
    user.press(controls.forward)
    user.sees(frames[-3])
    user.wait(lambda: user.window.headline.atoms.value.text() == str(frames[-3].occupied.sum()))
    assert user.window.histogram.figures.frames == 12
    user.press(controls.pause)
    user.sees(newest)
    user.counted(17)


def test_window_since_reset_log_scale_and_reset(lab, user):
    controls, view = user.window.controls, user.window.histogram
    controls.frames.selectAll()
    user.qtbot.keyClicks(controls.frames, "10\r")
    for _ in range(25):
        lab.shoot()
    user.wait(lambda: user.window.analyst.counted == 25)
    user.counted(10)
    user.qtbot.keyClick(controls.span, Qt.Key.Key_Down)
    user.counted(25)
    tallest = max(bars.opts["y1"].max() for bars in view.bars)
    user.click(view.logarithmic)
    assert max(bars.opts["y1"].max() for bars in view.bars) == pytest.approx(np.log10(tallest))
    user.press(controls.reset)
    user.wait(lambda: view.figures is None)
    lab.shoot()
    user.counted(1)


def test_the_residual_is_noise_and_the_mean_averages(lab, user):
    (frame,) = lab.send(lab.simulator.frame(True))
    user.sees(frame)
    residual = showing(user, View.RESIDUAL).values
    assert abs(residual.mean()) < 0.2 and residual.std() < 4 < (frame.pixels / 2).std()
    showing(user, View.FRAME)
    user.sees(*lab.send(lab.simulator.frame(False)))
    seen = [preview.pixels for preview in user.window.painter.history.frames]
    np.testing.assert_allclose(showing(user, View.MEAN).values, np.mean(seen, 0), rtol=1e-5)


def test_empty_and_constant_frames_are_shown_and_called_no_atoms(lab, user):
    user.read("Detecting well", lab.shoot)
    user.read("No atoms", lambda: lab.send(lab.simulator.frame(False)))
    for value in (100, 0, 65535):
        user.sees(*lab.send(SimpleNamespace(pixels=np.full((40, 48), value, np.uint16))))
        for view in set(View) - {View.SHOT}:
            showing(user, view)
            user.window.grab()
        showing(user, View.FRAME)
    assert user.window.analyst.fault == user.window.painter.fault == ""


def test_refused_and_lost_frames_are_counted_with_the_reason(lab, user):
    status = user.window.status
    assert "31" in user.read("Frames refused", lambda: lab.send(np.zeros((31, 17), np.uint16)))
    user.wait(lambda: "31" in status.message.text() and status.counts["refused"].text() != "0 refused")
    user.wait(lambda: (shown := user.window.picture.picture) and shown.values.shape == (31, 17))
    assert not user.strip.marks.isVisible()
    pixels = lab.simulator.frame().pixels
    lab.publisher.send(pixels, frame=lab.publisher.send(pixels) + 8)
    user.wait(lambda: status.counts["lost"].text() == "7 lost")


def test_a_refusals_reason_leaves_the_status_bar_with_its_cause(lab, user):
    status = user.window.status
    lab.send(np.zeros((29, 17), np.uint16))
    user.wait(lambda: "29" in status.message.text())
    lab.shoot()
    user.wait(lambda: "29" not in status.message.text() and "29" in status.counts["refused"].toolTip())


def test_one_figure_tells_the_errors_and_the_estimates_are_a_click_away(lab, user):
    headline = user.window.headline
    for _ in range(30):
        lab.shoot()
    user.counted(30)
    user.wait(lambda: headline.errors.value.text() == "<0.001 %" and "<0.001 %" in headline.from_peaks.text())
    in_sight = [figure for figure in headline.figures if figure.isVisible()]
    assert in_sight == [headline.atoms, headline.loading, headline.survival, headline.errors]
    user.click(headline.errors)
    assert headline.estimates.isVisible() and "<0.001 %" in headline.predicted.text()
    user.click(headline.estimates, headline.estimates.actionGeometry(headline.measure).center())
    assert user.window.panels.panel.value == "Fidelity"


def test_a_picture_that_is_still_being_made_says_so(lab, user, monkeypatch):
    user.sees(*lab.shoot())
    with monkeypatch.context() as busy:
        busy.setattr(user.window.painter, "_paint", lambda *_: None)
        user.open_tab("Residual")
        user.wait(lambda: user.window.picture.readout.text() == "Working…")
        assert not user.strip.image.isVisible()
    user.wait(lambda: user.window.picture.readout.text().startswith("Frame") and user.strip.image.isVisible())


def test_data_looks_stale_when_frames_stop(lab, user):
    user.read("Detecting well", lab.shoot)
    assert not user.window.veil.isVisible() and user.window.headline.loading.value.isEnabled()
    user.read("Stale for")
    assert user.window.veil.isVisible() and not user.window.headline.loading.value.isEnabled()


def test_labels_from_the_wire_stay_text(lab, user):
    label = "<h1>big</h1><img src=x>"
    lab.send(lab.simulator.frame(), shot=label)
    user.wait(lambda: label in user.window.picture.readout.text())
    holders = [each for each in user.window.findChildren(QLabel) if label in each.text()]
    assert {each.textFormat() for each in holders} == {Qt.TextFormat.PlainText}
    assert user.window.minimumSizeHint().width() < 1100 and user.window.minimumSizeHint().height() < 600


def save_as(user, entry, path):
    user.pick(user.window.controls.export, entry)
    dialog = user.dialog(QFileDialog)
    dialog.focusWidget().setText(str(path))
    dialog.accept()


def exported(user, entry, path):
    save_as(user, entry, path)
    user.wait(path.exists)
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_each_view_exports_as_csv_and_png(lab, user, tmp_path):
    frames = [lab.shoot()[0] for _ in range(20)]
    truth = np.array([frame.occupied for frame in frames])
    user.counted(20)
    user.sees(frames[-1])
    rows = exported(user, "Histogram as CSV…", tmp_path / "histogram.csv")
    assert sum(int(row["count"]) for row in rows if float(row["from_photoelectrons"]) > 300) == truth.sum()
    rows = exported(user, "Frame as CSV…", tmp_path / "frame.csv")
    assert float(rows[16]["25"]) == pytest.approx(frames[-1].pixels[16, 25])
    user.trends(lambda points: points.frames.sum() == 20)
    rows = exported(user, "Trends as CSV…", tmp_path / "trends.csv")
    assert [int(row["atoms"]) for row in rows] == truth.sum(1).tolist() and rows[0]["survival"] == ""
    showing(user, View.LOADING)
    rows = exported(user, "Loading as CSV…", tmp_path / "größe.csv")
    assert [float(row["loading_percent"]) for row in rows] == pytest.approx(100 * truth.mean(0))
    user.open_tab("Sites")
    site = user.wait(lambda: user.window.panels.sites.tiles)[0].key
    rows = exported(user, "Sites as CSV…", tmp_path / "sites.csv")
    assert sum(int(row["filled"]) for row in rows if row["site"] == str(site)) == truth[:, site].sum()
    save_as(user, "Histogram as PNG…", tmp_path / "plot")
    user.wait((tmp_path / "plot.png").exists)
    assert QImage(str(tmp_path / "plot.png")).size() == user.window.histogram.plot.widget.size()


def test_a_failed_export_says_why(lab, user, tmp_path):
    lab.shoot()
    user.counted(1)
    user.pick(user.window.controls.export, "Histogram as CSV…")
    dialog = user.dialog(QFileDialog)
    dialog.fileSelected.emit(str(tmp_path / "unplugged" / "histogram.csv"))
    assert "writable folder" in user.dialog(QMessageBox).text()


def test_the_layout_is_remembered(lab, open_window, tmp_path):
    first = open_window(lab.service.results, tmp_path / "new" / "monitor.json")
    first.window.resize(790, 600)
    first.window.controls.light.trigger()
    first.click(first.window.histogram.logarithmic)
    first.open_tab("Sites")
    first.window.panels.scan.given.enter("image0")
    first.window.rows.setSizes([200, 250])
    sizes = first.window.rows.sizes()
    first.window.close()
    second = open_window(lab.service.results, tmp_path / "new" / "monitor.json").window
    assert second.panels.scan.choice.given == "image0"
    assert second.size() == first.window.size()
    assert second.rows.sizes() == pytest.approx(sizes, abs=8)
    assert second.histogram.logarithmic.isChecked() and second.panels.panel.value == "Sites"
    assert second.histogram.plot.widget.grab().toImage().pixelColor(1, 1).lightness() == 255
