"""The window on a qubit experiment: four named images a shot, of which one is short and dim."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from lab_scene import small_array
from mikado import Calibration, Detector, Simulator
from mikado_client.monitor.data.pictures import site_map
from mikado_client.monitor.data.residual import Residuals
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import View
from mikado_client.statistics.sorting import Target
from monitor_needs import need_qt
from processes import PATIENCE, Service, until

need_qt()

from PyQt6.QtWidgets import QFileDialog  # noqa: E402

from mikado_client.monitor.views.report_dialog import ReportDialog  # noqa: E402
from mikado_client.monitor.views.target_dialog import TargetDialog  # noqa: E402

NAMES = "load", "sorted", "state", "final"
LONG = small_array()
SHORT = LONG.replace(signal={"brightness": 120.0, "spread": 0.05})
KINDS = LONG, LONG, SHORT, LONG
PAIRS = np.array([[6, 7], [8, 9], [11, 12], [13, 14]])
TARGET = tuple(PAIRS.ravel().tolist())


class QubitLab:
    def __init__(self, service):
        self.service, self._publisher, self._labels = service, service.publisher(), itertools.count()
        self.start_anew()

    def start_anew(self):
        """So that a test sees the same shots whichever ran before it."""
        self._rng = np.random.default_rng(0)
        self._cameras = [Simulator(kind, seed) for seed, kind in enumerate(KINDS)]

    def shoot(self, bright=0.5, sorting=0.95, skip=None, shot=None, **parameters):
        load, placed, kept, one = self._rng.random((4, 20)) < [[0.55], [sorting], [0.95], [bright]]
        sorted_ = placed & np.isin(np.arange(20), TARGET)
        atoms = load, sorted_, sorted_ & kept & one, sorted_ & kept
        frames = [camera.frame(each) for camera, each in zip(self._cameras, atoms, strict=True)]
        shot = next(self._labels) if shot is None else shot
        for image, frame in enumerate(frames):
            if image != skip:
                self._publisher.send(frame.pixels, shot, image, parameters=parameters or None)
        return [None if image == skip else frame for image, frame in enumerate(frames)]


def truth_of(shots):
    """(shots, images, sites)"""
    return np.array([[frame.occupied for frame in frames] for frames in shots])


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    path = tmp_path_factory.mktemp("qubits") / "cal.npz"
    LONG.with_images(KINDS, NAMES).save(path)
    with Service(path) as service:
        yield QubitLab(service)


@pytest.fixture
def user(lab, open_window):
    # Frames of the test before must be answered first, or this window would count them.
    with lab.service.subscriber() as subscriber:
        lab.shoot(shot="between tests")
        last = "between tests", 3
        until(
            lambda: last in [(vars(r).get("shot"), vars(r).get("image")) for r in subscriber.poll()], PATIENCE
        )
    lab.start_anew()
    return open_window(lab.service.results)


def test_a_shots_images_stand_side_by_side_by_name_each_on_its_own_scale(lab, user):
    frames = lab.shoot(bright=1)
    panes = user.sees_shot(frames)
    user.wait(lambda: tuple(pane.title.text() for pane in panes) == NAMES)
    for pane, frame in zip(panes, frames, strict=True):
        assert pane.isVisible() and pane.strip.marks.labels.tolist() == frame.occupied.tolist()
        assert pane.note.text() == f"{frame.occupied.sum()} atoms"
    assert not any(a.geometry().intersects(b.geometry()) for a, b in itertools.combinations(panes, 2))
    long, short = (np.ptp(panes[image].image.picture.shading.levels) for image in (3, 2))
    assert short < long / 3

    panes = user.sees_shot(lab.shoot(skip=1))
    assert panes[1].note.text() == "missing" and not panes[1].strip.marks.isVisible()


def test_site_numbers_are_written_on_request(lab, user):
    pane = user.sees_shot(lab.shoot())[0]
    bare = pane.strip.widget.grab().toImage()
    user.click(user.window.picture.show_numbers)
    assert pane.strip.marks.number_size and pane.strip.widget.grab().toImage() != bare
    user.wait(
        lambda: user.window.picture.readout.text().startswith("Zoom in to see the numbers."),
        meanwhile=lambda: pane.strip.box.setRange(xRange=(-500, 500)),
    )


def test_a_pause_steps_back_shot_by_shot(lab, user):
    shots, controls = [lab.shoot() for _ in range(3)], user.window.controls
    user.sees_shot(shots[-1])
    user.press(controls.pause)
    user.read("Paused")
    newest = lab.shoot()
    user.wait(lambda: user.window.analyst.counted == 16 and user.window.painter.depth == 3)
    for back in 2, 3:
        user.press(controls.back)
        user.sees_shot(shots[-back])
    user.press(controls.pause)
    user.sees_shot(newest)


def test_histogram_threshold_and_residual_follow_the_chosen_images_kind(lab, user):
    *_, frames = [lab.shoot() for _ in range(40)]
    window, panes = user.window, user.sees_shot(frames)
    assert user.counted(40).peaks.filled.centre == pytest.approx(600, rel=0.05)
    user.wait(lambda: window.controls.source.count() == 4)
    user.click(panes[2].title)
    user.wait(lambda: window.histogram.caption.text() == "state: all 20 sites, 40 frames")
    figures = window.histogram.figures
    assert figures.peaks.filled.centre == pytest.approx(120, rel=0.05)
    assert 20 < window.histogram.threshold.value() < 90 and figures.histogram.edges[-1] < 600
    user.wait(lambda: window.controls.source.currentText() == "Image 2 (state)")

    user.click(panes[3].strip.widget.viewport(), user.on_screen(*LONG.sites[12], panes[3].strip))
    user.wait(lambda: window.histogram.caption.text() == "final: site 12, 40 frames")
    assert [pane.strip.marks.selected for pane in panes] == [(12,)] * 4

    user.choose(window.controls.source, "(state)")
    user.open_tab("Residual")
    picture = user.wait(
        lambda: (p := window.picture.picture) and p.view is View.RESIDUAL and p.result.image == 2 and p
    )
    assert picture.array.calibration.signal.brightness == 120 and picture.values.std() < 1.5


def test_after_sorting_the_headline_gives_the_targets_filling_and_the_perfect_shots(lab, user):
    headline = user.window.headline

    def reads(filled):
        figures = f"{100 * filled.mean():.1f} %", f"{100 * filled.all(1).mean():.1f} %"
        user.wait(lambda: (headline.filling.value.text(), headline.perfect.value.text()) == figures)

    truth = truth_of(lab.shoot() for _ in range(60))
    reads(truth[:, 1, TARGET])
    assert headline.perfect.isVisible() and not headline.survival.isVisible()
    assert headline.filling.caption.text().endswith("8 sites in sorted")
    trends = user.window.panels.trends
    user.wait(lambda: (points := trends.details.target_trends) and points.frames.sum() == 60)
    assert trends.details.target_trends.atoms @ trends.details.target_trends.frames == truth[:, 1].sum()
    assert trends.filling.widget.isVisible() and not trends.survival.widget.isVisible()
    user.click(headline.filling)
    user.wait(lambda: user.window.histogram.figures.sites == TARGET)

    # A sorter that fails no longer shows its target, and that is when the figures matter.
    truth = np.concatenate([truth, truth_of(lab.shoot(sorting=0.2) for _ in range(60))])
    reads(truth[:, 1, TARGET])

    user.press(user.window.controls.target)
    dialog = user.dialog(TargetDialog)
    assert dialog.sites.text() == "6-9,11-14"
    for text, complaint in ("six", "as a list"), ("6-20", "no site 20"):
        user.type(dialog.sites, text)
        assert dialog.isVisible() and complaint in dialog.hint.text()
    user.choose(dialog.image, "(final)")
    user.type(dialog.sites, "6,7")
    reads(truth[:, 3, 6:8])
    assert user.window.analyst.snapshot.target.target == Target(3, (6, 7))


def test_the_scan_takes_an_event_a_condition_and_groups(lab, user, tmp_path):
    times, view = np.tile(np.linspace(0, 2, 17), 6), user.window.panels.scan
    truth = truth_of(lab.shoot(np.sin(np.pi * time) ** 2, time=time) for time in times)
    _, sorted_, state, final = truth.reshape(6, 17, 4, 20).transpose(2, 0, 1, 3)

    def shows(subject, event, given):
        expected = 100 * (event & given).sum((0, 2)) / given.sum((0, 2))
        user.wait(
            lambda: (
                subject in view.notes.text()
                and view.analysis.series
                and not view.analysis.provisional
                and np.array_equal(view.analysis.series[0].share.value.round(6), expected.round(6))
            )
        )

    user.open_tab("Scan")
    shows("Survival sorted→state", state, sorted_)
    user.type(view.given, "sorted & final")
    user.wait(lambda: "belong to an event" in view.notes.text())
    user.type(view.happens, "state")
    shows("state given sorted & final", state, sorted_ & final)
    curve, frequency, *_ = view.values.text().split()
    assert curve == "oscillation" and float(frequency) == pytest.approx(1, abs=0.03)

    user.type(view.happens, "state and <b>")
    user.wait(lambda: "Write & for and." in view.notes.text() and not view.analysis.series)
    user.type(view.happens, "~(state[0] ^ state[1])")
    user.wait(lambda: "List those with Groups." in view.notes.text())
    np.savetxt(tmp_path / "pairs.csv", PAIRS, "%d", ",")
    user.choose(view.groups, "From a file…")
    dialog = user.dialog(QFileDialog)
    dialog.focusWidget().setText(str(tmp_path / "pairs.csv"))
    dialog.accept()
    first, second = PAIRS.T
    shows("in 4 groups", state[..., first] == state[..., second], (sorted_ & final)[..., PAIRS].all(-1))
    assert view.groups.currentText() == "pairs.csv" and user.window.scanner.fault == ""


def test_an_image_of_some_sites_is_drawn_where_and_as_it_shows_them():
    whole = Calibration.load(Path(__file__).parent.parent / "fixtures" / "calibration-v3-shot.toml")
    kind = whole.for_image("other_species")
    array, frame = SiteArray(kind, whole), Simulator(kind.as_shown()).frame([True, False, True])
    assert array.site_at([9.5, 23.0]) == 2 and array.site_at(whole.sites[12]) is None
    assert array.counted(()) == (0, 2, 4) and array.counted((7,)) == (7,)
    assert np.isfinite(site_map(View.LOADING, array, np.zeros(20), None).values).sum() == 3
    residuals = Residuals(array)
    residual = residuals.of(frame.pixels, Detector(whole).detect(frame.pixels, "other_species"))
    noise = frame.brightness.sum() / residual.size + kind.signal.background + kind.camera.read_noise**2
    assert residual.var() == pytest.approx(noise, rel=0.5)


@pytest.mark.slow
def test_the_calibrate_button_fits_the_whole_shot(open_window):
    with Service(None, "--names", ",".join(NAMES)) as service:
        lab, user = QubitLab(service), open_window(service.results)
        *_, frames = [lab.shoot() for _ in range(100)]
        panes = user.sees_shot(frames)
        assert [pane.note.text() for pane in panes] == ["refused"] * 4
        user.wait(lambda: tuple(pane.title.text() for pane in panes) == NAMES)
        user.calibrate()
        report = user.dialog(ReportDialog)
        assert "sound, and is in use" in report.heading.text()
        user.click(report.dismiss)
        user.wait(
            lambda: (
                "ago:" not in user.window.status.message.text() and not user.window.analyst.snapshot.refusal
            )
        )
        frames = lab.shoot(bright=1)
        for pane, frame in zip(user.sees_shot(frames), frames, strict=True):
            assert pane.strip.marks.labels.tolist() == frame.occupied.tolist()
