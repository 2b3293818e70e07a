"""Sorting and pairing of results, and the diagnosis on them, with no window."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from doc_examples import python_blocks
from lab_scene import header, small_array
from mikado.contract.wire import Result
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.diagnostics import Pulse, diagnose
from mikado_client.monitor.data.figures import Reader
from mikado_client.monitor.data.recent_shots import RecentShots
from mikado_client.monitor.data.refusals import Refusals
from mikado_client.monitor.data.shading import brightest, shade_pixels, value_range
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import FIRST_SHADE, NO_FIT, NO_VALUE, Choice, Panel, View
from mikado_client.monitor.data.window_layout import Layout, NewerLayout, load_layout
from mikado_client.statistics import ShotStatistics
from processes import PATIENCE, until

CALIBRATION = small_array()
LOADED, LEFT = np.arange(20) < 10, np.arange(20) < 8


def result(occupied=LOADED, calibration=CALIBRATION, **fields):
    if occupied is not None:
        fields.setdefault("probability", occupied.astype("<f4").tobytes())
    return Result.from_bytes(header(1, calibration, occupied, **fields))


def counted(*results):
    statistics = ShotStatistics()
    for each in results:
        statistics.add(each, np.full(len(each.occupied) if each.ok else 1, 600))
    return statistics


def test_survival_pairs_the_images_of_a_shot_of_each_camera():
    statistics = counted(result(), result(LEFT, camera="other"), result(LEFT, image=1))
    assert set(statistics.streams) == {("", 0), ("other", 0), ("", 1)}
    assert statistics.streams["", 1].sites.total.survival().value == 0.8


@pytest.mark.parametrize(
    "results",
    [
        [result(shot=0), result(LEFT, shot=1, image=1)],
        [result(shot=None), result(LEFT, shot=None, image=1)],
        [result(run="before"), result(LEFT, image=1)],
        [result(), result(LEFT, image=1, lost=2)],
        [result(), result(None, image=1), result(None), result(LEFT, image=1)],
        [result(flags=["ambiguous_shift"]), result(LEFT, image=1)],
        [result(), result(LEFT, image=1, flags=["doubtful_labels"])],
        [result(LOADED[:6], small_array(2, 3)), result(LEFT, image=1)],
    ],
    ids=["other shot", "no label", "restart", "lost", "refused", "shifted", "miscounted", "other sites"],
)
def test_images_that_may_show_other_atoms_are_not_paired(results):
    assert np.isnan(counted(*results).streams["", 1].sites.total.survival().value)


@pytest.mark.parametrize("change", [{"method": "binning"}, {"calibration": small_array(gain=3.0)}])
def test_another_estimator_starts_a_new_histogram_but_the_trend_goes_on(change):
    stream = counted(result(), result(), result(**change)).streams["", 0]
    assert (stream.sites.total.frames, stream.trends.points().frames.sum()) == (1, 3)


def test_endless_image_numbers_do_not_fill_the_memory():
    statistics = counted(*(result(image=number) for number in range(100)))
    assert [source.image for source in statistics.streams] == list(range(84, 100))


def diagnosis(results, gap=1.0, silence=0.0, status=None, others=None):
    everything, good = Pulse(), Pulse()
    for number, each in enumerate(results):
        for pulse in (everything, good) if each.ok else (everything,):
            pulse.add(each, number * gap)
    statistics = counted(*results)
    figures = Reader(statistics, *statistics.streams, SiteArray(CALIBRATION), Choice()).figures()
    return diagnose(status or {}, everything, (figures, good), others or {}, None, number * gap + silence)


@pytest.mark.parametrize(
    ("last", "title"),
    [
        ([result(flags=["poor_fit"])], "Detecting well"),
        ([result(flags=["poor_fit"])] * 3, "Poor fit"),
        ([result(flags=["cosmic_ray"])] * 10, "Detecting well"),
        ([result(flags=["poor_fit", "focus_changed"])] * 3, "Out of focus"),
        ([result(error_rate=0.05)], "Peaks overlap"),
        ([result(None)] * 3, "Frames refused"),
        ([result(late=True)] * 3, "Falling behind"),
        ([result(LOADED & False)] * 10, "No atoms"),
        ([result(probability=(0.1 + 0.8 * LOADED).astype("<f4").tobytes())] * 10, "Peaks overlap"),
        ([result(brightness=(9000 * LOADED).astype("<f4").tobytes())] * 10, "Off the scale"),
    ],
)
def test_the_diagnosis_names_what_is_wrong(last, title):
    assert diagnosis([result()] * 20 + last).title == title


def test_the_diagnosis_says_what_has_changed_and_which_part_is_hit():
    hit = diagnosis([result(flags=["poor_fit"], changes={"errors_top_left": 0.2})] * 20)
    assert hit.detail.endswith("About 20.0% of the sites at the top left are misread.")
    harmless = diagnosis([result(changes={"focus": 1.1})] * 20)
    assert harmless.title == "Detecting well" and harmless.detail.startswith("The spots are 1.10 times")


def test_the_running_error_rate_has_a_trend():
    stream = counted(result(error_rate=0.01), result(error_rate=0.03)).streams["", 0]
    assert stream.trends.points().error_rate.tolist() == [0.01, 0.03]


def pulse_of(results):
    pulse = Pulse()
    for number, each in enumerate(results, 20):
        pulse.add(each, number)
    return pulse


def test_the_first_image_does_not_dry_up_merely_because_a_run_ends():
    first, later = Pulse(), Pulse()
    for shot in range(10):
        first.add(result(), shot)
        later.add(result(), shot + 0.5)
    assert first.is_stale(12.2) and not later.is_stale(12.2) and not first.has_dried_up([later], 12.2)
    later.add(result(), 10.5)
    assert first.has_dried_up([later], 12.2)


def test_the_diagnosis_looks_at_the_other_images_of_the_shot():
    flagged = diagnosis([result()] * 30, others={"state": pulse_of([result(flags=["poor_fit"])] * 10)})
    assert flagged.title == "Poor fit" and "frames of state" in flagged.detail
    dark = [result(LOADED & False)] * 30
    assert diagnosis(dark, others={"load": pulse_of([result()] * 10)}).title == "Dark image"
    assert diagnosis(dark, others={"load": pulse_of(dark[:10])}).title == "No atoms"


def reason_after(*results):
    refusals = Refusals()
    for each in results:
        refusals.add(each, 0.0)
    return refusals.newest and refusals.newest.reason


def test_a_reason_stands_while_its_image_is_refused():
    shot = result(), result(None, image=1), result(image=2)
    assert reason_after(*shot) == reason_after(*shot * 20) == "wrong shape"
    assert reason_after(*shot, result(), result(image=1)) is None


def test_a_reason_lapses_when_such_frames_no_longer_come():
    assert reason_after(result(None, image=None), *[result(), result(image=1)] * 9) is None


def shots_after(*labels, **fields):
    """Each shot's images, with a dash for one that is missing."""
    shots = RecentShots()
    for shot, image in labels:
        shots.add(result(shot=shot, image=image, **fields))
    return ["".join(str(k) if came else "-" for k, came in each.sequences.items()) for each in shots.of("")]


def test_a_shot_is_shown_once_it_is_whole_or_the_next_has_begun():
    first = (0, 0), (0, 1), (0, 2)
    assert shots_after(*first, (1, 0), (1, 1)) == ["012"]
    assert shots_after(*first, (1, 0), (1, 2)) == ["012", "0-2"]
    assert shots_after(*first, (1, 0), (1, 1), (2, 0)) == ["012", "01-"]
    assert shots_after(*first, (1, 0), (1, 1), (2, 0), (2, 1)) == ["012", "01-", "01"]


def test_images_of_two_shots_are_never_shown_as_one():
    assert shots_after((0, 0), (1, 1)) == ["0", "-1"]
    assert shots_after(("same", 0), ("same", 1), lost=2) == ["0", "-1"]


def test_a_slow_experiment_is_stale_only_once_it_misses_its_own_beat():
    assert not diagnosis([result()] * 20, gap=20, silence=50).stale
    assert diagnosis([result()] * 20, gap=20, silence=70).title == "Stale for 70 s"
    assert diagnosis([result()] * 20, gap=0.02, silence=4).stale


def test_an_alarm_of_the_service_is_the_diagnosis():
    assert diagnosis([result()] * 20, status={"alarms": ["the disk is full"]}).detail == "the disk is full"


@pytest.mark.parametrize("reduction", [1, 2, 3, 7, 500])
def test_a_reduced_frame_keeps_every_bright_pixel_in_its_place(reduction):
    pixels = np.zeros((41, 53), ">u2")
    pixels[40, 17] = 9
    shading = shade_pixels(brightest(pixels, reduction), reduction, (0, 0), (0, 9))
    assert np.argwhere(shading.indices > FIRST_SHADE).tolist() == [[40 // shading.step, 17 // shading.step]]


@pytest.mark.parametrize("value", [0.0, 1e12, np.inf, np.nan])
def test_a_frame_of_one_value_has_a_scale(value):
    pixels = np.full((4, 4), value)
    low, high = levels = value_range(pixels, 0.01, 0)
    assert np.isfinite(levels).all() and low < high
    assert (shade_pixels(pixels, 1, (0, 0), levels).indices == NO_VALUE).all() == np.isnan(value)


def test_a_tooltip_shows_markup_as_text():
    assert wording.tooltip("<img src=x> & more") == "<p>&lt;img src=x&gt; &amp; more</p>"


def test_the_first_layout_format_is_read():
    layout = load_layout(Path(__file__).parent.parent / "fixtures" / "monitor-v1.json")
    assert (layout.theme, layout.view, layout.panel, layout.window) == ("light", View.MEAN, Panel.SITES, 500)


def test_the_second_layout_format_is_read():
    layout = load_layout(Path(__file__).parent.parent / "fixtures" / "monitor-v2.json")
    assert (layout.view, layout.numbers, layout.fit, layout.given) == (
        View.SHOT,
        True,
        None,
        "sorted & final",
    )


@pytest.mark.parametrize(("saved", "fit"), [("null", NO_FIT), ('"gaussian"', "gaussian")])
def test_the_first_formats_choice_of_a_curve_keeps_its_meaning(tmp_path, saved, fit):
    (tmp_path / "monitor.json").write_text(f'{{"version": 1, "fit": {saved}}}', "utf-8")
    assert load_layout(tmp_path / "monitor.json").fit == fit


@pytest.mark.parametrize("content", [b"", b"\xff\x00", b"[]", b'{"version": 1, "window": -3}', b"[" * 2000])
def test_a_damaged_layout_gives_the_default(tmp_path, content):
    (tmp_path / "monitor.json").write_bytes(content)
    assert load_layout(tmp_path / "monitor.json") == Layout()


def test_a_newer_layout_is_refused(tmp_path):
    (tmp_path / "monitor.json").write_text('{"version": 3}', "utf-8")
    with pytest.raises(NewerLayout, match="newer"):
        load_layout(tmp_path / "monitor.json")


def test_the_manuals_example_with_a_service_runs(lab):
    code = python_blocks("monitor.md")[1]
    code = code.replace('"5557"', repr(lab.service.control)).replace('"5556"', repr(lab.service.results))
    names = {}
    with ThreadPoolExecutor() as pool:
        example = pool.submit(exec, code, names)
        until(lambda: example.done() or not lab.shoot(2), PATIENCE)
        example.result()
    later = [stream for (_, image), stream in names["statistics"].streams.items() if image == 1]
    assert later[0].sites.total.survival().value == pytest.approx(0.8, abs=0.2)
