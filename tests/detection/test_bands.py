"""The single pass over the canvas: its sums, its threads, and the call that takes a whole ordinary frame."""

import multiprocessing
import sys
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from detection_scenes import lattice, listed, shots, tweezers
from mikado import Detector, MikadoError
from mikado.detection.image import bands, canvas, hot_pixels, pixels
from mikado.detection.image.canvas import Canvas
from mikado.kernels import cores


@pytest.fixture
def threads(monkeypatch):
    """Sets their number, and cuts even a small frame into many bands for them."""
    monkeypatch.setattr(canvas, "_PIXELS_A_THREAD", 500)
    monkeypatch.setattr(bands, "_BAND_PIXELS", 1)
    return lambda count: monkeypatch.setenv("MIKADO_THREADS", str(count))


def uneven(calibration):
    shape = calibration.camera.shape
    noise = np.random.default_rng(0).uniform(0.8, 1.5, shape)
    return calibration.replace(pixels={"origin": (0, 0), "shape": shape, "read_noise": noise})


def scattered(side=10):
    """Off their grid, so that tracking expects a drift and no jumping phase."""
    array = tweezers(side=side, spacing=9.3, degrees=7)
    return uneven(listed(array, array.sites + np.random.default_rng(0).uniform(-0.3, 0.3, array.sites.shape)))


def eventful(calibration):
    """Drift, a cosmic ray, a repeat, an empty frame, a step in the offset, a hot pixel and a broken frame."""
    frames = []
    for number in range(48):
        moved = listed(calibration, calibration.sites + number * np.array([0.02, -0.01]))
        frames.append(shots(moved, 1, number, filling=0.5 * (number != 9))[0].pixels.round())
    frames = np.array(frames)
    frames[4, 30, 31] += 3000
    frames[7] = frames[6]
    frames[14:] += 6
    frames[20:34, 42, 45] += 70
    frames[40, :40] += 200
    return frames.astype(np.uint16)


def answers(detector, frames):
    found = [vars(detector.detect(frame)) for frame in frames]
    return [{name: np.asarray(value).tolist() for name, value in each.items()} for each in found]


@pytest.mark.parametrize(
    "calibration", [scattered(), uneven(lattice(24, degrees=20))], ids=["apart", "crowded"]
)
def test_results_are_the_same_to_the_last_bit_on_any_number_of_threads(threads, monkeypatch, calibration):
    monkeypatch.setattr(bands, "_SAMPLED_PIXELS", 7000)
    monkeypatch.setattr("mikado.detection.routine._SAMPLED_ATOMS", 5)
    frames, found = eventful(calibration), []
    for count in 1, 2, 3, 7:
        threads(count)
        detector = Detector(calibration, track=True)
        assert len(detector._kinds[0]._fitter.canvas.stretches) == count
        found.append(answers(detector, frames))
    assert all(each == found[0] for each in found)


@pytest.mark.parametrize("track", [True, False])
def test_the_single_call_answers_as_the_general_fit_does(track):
    calibration = scattered()
    frames, quick, general = eventful(calibration), *(Detector(calibration, track=track) for _ in range(2))
    assert quick._kinds[0]._routine
    general._kinds[0]._routine = None
    flags = set()
    for ours, theirs in zip(answers(quick, frames), answers(general, frames), strict=True):
        assert (ours["occupied"], ours["flags"]) == (theirs["occupied"], theirs["flags"])
        for name in "brightness", "probability", "shift", "threshold", "misfit", "changes":
            assert ours[name] == pytest.approx(theirs[name], rel=1e-4, abs=1e-4)
        flags.update(ours["flags"])
    assert flags >= {"cosmic_ray", "repeated_frame", "poor_fit", *(["hot_pixel"] * track)}


def test_an_ordinary_frame_allocates_only_its_result(monkeypatch):
    calibration = scattered()
    detector, frames = Detector(calibration, track=True), shots(calibration, 10)
    monkeypatch.setattr(detector._kinds[0]._fitter, "fit", None)  # the general fit is not to be called
    counts = [frame.pixels.round().astype(np.uint16) for frame in frames]
    tracemalloc.start()
    for frame in counts:
        detector.detect(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < counts[0].nbytes / 4


@pytest.mark.parametrize("filling", [0.5, 0.01])
def test_a_large_array_is_tracked_with_many_atoms_and_with_few(filling):
    calibration = scattered(44)
    detector = Detector(calibration, track=True)
    assert detector._kinds[0]._routine._stages & bands.SAMPLED
    for number in range(1, 14):
        shift = min(number, 6) * np.array([0.03, -0.02])
        frame = shots(listed(calibration, calibration.sites + shift), 1, number, filling=filling)[0]
        found = detector.detect(frame.pixels)
    assert found.shift == pytest.approx(shift, abs=0.02 if filling > 0.1 else 0.04)


def test_one_pass_gives_the_plain_scores_and_sums(threads):
    threads(3)
    calibration = scattered(6)
    sheet, frame, shift = Canvas(calibration, 2), shots(calibration, 1)[0].pixels, (5, -3)
    sums, lit = np.zeros((2, 36), np.float32)
    sheet.accept(frame)
    stages = bands.LOAD | bands.SCORE | bands.RENDER | bands.MEASURE | bands.SLOPES
    _, _, misfit, mean, _, slopes = sheet.scan(stages, shift, sums=sums, lit=lit)

    moves = np.divide([shift] * 36, sheet.phases)
    columns, w = (
        sheet.matrix.render(np.eye(36), moves),
        sheet.planes.weight.reshape(sheet.shape)[sheet.inside],
    )
    light = sheet.window.photoelectrons(frame)
    scores = (columns * w * light).sum((1, 2)) / (columns**2 * w).sum((1, 2))
    assert sums == pytest.approx(scores, abs=1e-2)
    model = np.tensordot(scores * (scores > 20), columns, 1)
    residual, inverse = light - model, (w > 0) / (sheet.window.floor + model)
    assert misfit == pytest.approx((residual**2 * inverse).sum() / (w > 0).sum(), rel=1e-4)
    assert mean == pytest.approx((residual * inverse).sum() / inverse.sum(), abs=1e-4)
    down, right = np.negative(np.gradient(model))
    products = residual * down, residual * right, down * down, down * right, right * right
    assert slopes == pytest.approx([(w * each).sum() for each in products], rel=1e-3, abs=0.1)


def test_hot_pixel_sums_follow_their_formula():
    calibration = scattered(5).replace(signal={"brightness": 30})
    fitter, expected = Detector(calibration, track=True)._kinds[0]._fitter, 0
    planes, sums = fitter.canvas.planes, fitter.hot_pixels.sums
    for frame in shots(calibration, 4):
        fitter.canvas.load(frame.pixels)
        fitter.canvas.render((0, 0), frame.brightness.astype(np.float32))
        w, model = planes.weight, planes.model
        deviation = w * np.sqrt(fitter.canvas.spread_out(fitter.canvas.window.floor) + model)
        allowance = np.maximum((1.25 * deviation + 0.4).clip(sums.value.least), 0.3 * w * model)
        expected = (expected + ((planes.light - w * model) / allowance - 1).clip(None, 2)).clip(0)
        assert hot_pixels.accumulate(sums) == pytest.approx(expected.max(), abs=1e-4)
    assert expected.max() > 0.5
    assert sums.value.sums == pytest.approx(expected, abs=1e-4)


def test_the_checksum_notices_one_count_anywhere():
    calibration = tweezers()
    sheet, frame = Canvas(calibration, 0), shots(calibration, 1)[0].pixels.astype(np.uint16) + 30_000
    places, seen = np.random.default_rng(0).choice(sheet.window.usable.size, 300, replace=False), set()
    for place in places:
        changed = frame.copy()
        changed[sheet.window.slices].flat[place] += 1
        sheet.accept(changed)
        seen.add(sheet.scan(bands.LOAD)[1])
    sheet.accept(frame)
    assert sheet.scan(bands.LOAD)[1] not in seen


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -2e12, 1e11])
def test_counts_are_within_bounds_as_numpy_says(value):
    for place in 0, 100, 322:
        frame = np.ones((17, 19), np.float32)
        frame.flat[place] = value
        assert pixels.are_within(frame, 1e12) == (np.abs(frame) < 1e12).all()


def test_detectors_in_several_threads_share_the_helpers(threads):
    threads(3)
    calibration = scattered()
    frames = eventful(calibration)
    first, *others = [Detector(calibration, track=True) for _ in range(5)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answers, others, [frames] * 4)) == [answers(first, frames)] * 4


def on_two_threads(frames):
    detector = Detector(tweezers(side=80))
    assert len(detector._kinds[0]._fitter.canvas.stretches) == 2
    found = answers(detector, frames)
    assert "mikado-detect" in [thread.name for thread in threading.enumerate()]
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="only there is forking usual")
@pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
def test_a_forked_process_has_threads_of_its_own(monkeypatch):
    monkeypatch.setenv("MIKADO_THREADS", "2")
    frames = [frame.pixels for frame in shots(tweezers(side=80), 2)]
    here = on_two_threads(frames)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(on_two_threads, frames).result(300) == here


def test_shared_work_runs_side_by_side_and_hands_back_an_error():
    meeting = threading.Barrier(3, timeout=30)
    cores.share([meeting.wait] * 3)
    with pytest.raises(ZeroDivisionError):
        cores.share([int, lambda: 1 / 0])


@pytest.mark.parametrize("given", ["0", "-1", "two", "1.5", "65"])
def test_a_bad_number_of_threads_is_refused(monkeypatch, given):
    monkeypatch.setenv("MIKADO_THREADS", given)
    with pytest.raises(MikadoError, match="MIKADO_THREADS"):
        Detector(tweezers())
