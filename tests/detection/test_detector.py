from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from detection_scenes import error_rate, lattice, listed, shots, tweezers
from mikado import Calibration, Detector, FrameError, MikadoError, Simulator
from mikado.contract.result import FILLED, METHODS, UNKNOWN

RING = 30 + 20 * np.column_stack([np.sin(np.arange(40) * np.pi / 20), np.cos(np.arange(40) * np.pi / 20)])
GEOMETRIES = {
    "square": lattice(),
    "triangular": lattice(spacing=3, degrees=13, between=60),
    "to the edge": lattice(spacing=3, margin=0),
    "airy": lattice(spacing=3).replace(psf={"kind": "airy", "hwhm": 1.8}),
    "resolved": tweezers(),
    "touching": tweezers(spacing=4.4),
    "undersampled": tweezers(spacing=3.3, hwhm=0.5),
    "very bright": lattice(brightness=50_000),
    "crowded ring": listed(lattice(), RING),
    "single trap": listed(tweezers(), [[20.3, 31.6]]),
    "one row": lattice().replace(lattice=lattice().lattice.replace(shape=(1, 24))),
}


@pytest.mark.parametrize("method", ["mikado", "refined"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_is_read_almost_without_error_and_without_flags(name, method):
    frames, detector = shots(GEOMETRIES[name], 8), Detector(GEOMETRIES[name], method)
    assert error_rate(detector, frames) < 0.003
    assert [detector.detect(frame.pixels).flags for frame in frames] == [()] * 8


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_same_kind_of_result(method, track):
    calibration = tweezers()
    frame = Simulator(calibration).frame(shift=(0.9, -0.6) if track else None)
    result = Detector(calibration, method, track=track).detect(frame.pixels)
    assert result.occupied.dtype == bool and (result.occupied == frame.occupied).all()
    assert result.brightness.dtype == result.probability.dtype == np.float32
    assert result.brightness[frame.occupied].mean() == pytest.approx(200, rel=0.1)
    assert ((result.probability > 0.5) == result.occupied).all()
    assert result.shift == pytest.approx(frame.shift, abs=0.1)
    assert 0 < result.threshold < 200


@pytest.mark.parametrize("filling", [0.15, 0.6, 0.95])
def test_the_tuned_route_is_about_as_accurate_as_the_exact_recipe(filling):
    calibration = lattice(30, brightness=150)
    frames = shots(calibration, 25, filling=filling)
    exact = error_rate(Detector(calibration, exact=True), frames)
    assert 0 < error_rate(Detector(calibration), frames) < 1.2 * exact


@pytest.mark.parametrize("calibration", [lattice(), tweezers()])
@pytest.mark.parametrize("filled", [False, True])
def test_empty_and_full_frames_are_read_as_such(calibration, filled):
    result = Detector(calibration).detect(Simulator(calibration).frame(filled).pixels)
    assert (result.occupied == filled).all() and not result.flags


def test_brightness_is_unbiased_and_not_pinned():
    calibration = lattice(30)
    frames, detector = shots(calibration, 10), Detector(calibration)
    found = np.array([detector.detect(frame.pixels).brightness for frame in frames])
    true, filled = (
        np.array([frame.brightness for frame in frames]),
        np.array([frame.occupied for frame in frames]),
    )
    assert np.polyfit(true[filled], found[filled], 1)[0] == pytest.approx(1, abs=0.15)
    assert abs(found[~filled].mean()) < 10 and found[~filled].std() > 30


def test_refined_makes_fewer_errors_on_crowded_sites_and_repeats_itself():
    calibration = lattice(30, spacing=2.0, brightness=1000)
    frames, refined = shots(calibration, 8), Detector(calibration, "refined")
    assert error_rate(refined, frames) < 0.6 * error_rate(Detector(calibration), frames)
    first, again = refined.detect(frames[0].pixels), Detector(calibration, "refined").detect(frames[0].pixels)
    assert (first.probability == again.probability).all()


def test_refined_allows_for_an_atom_s_own_shot_noise():
    chain = lattice(spacing=2.8, brightness=70, read_noise=0.15, excess_noise=2)
    chain = chain.replace(lattice=chain.lattice.replace(shape=(1, 24)))
    detector, frames = Detector(chain, "refined", effort=1), shots(chain, 1000, filling=0.5)
    wrong = np.array([detector.detect(each.pixels).occupied.astype(int) - each.occupied for each in frames])
    assert 0.6 < (wrong < 0).sum() / (wrong > 0).sum() < 1.6


def test_refined_makes_use_of_the_noise_of_an_em_register():
    calibration = tweezers(brightness=18, read_noise=0.05, excess_noise=2)
    calibration = calibration.replace(signal=calibration.signal.replace(background=0.04))
    frames = shots(calibration, 150)
    assert error_rate(Detector(calibration, "refined"), frames) < 0.6 * error_rate(
        Detector(calibration), frames
    )


def test_refined_keeps_mikados_answer_when_the_typed_noise_is_wrong():
    calibration = tweezers(brightness=18, read_noise=0.05, excess_noise=2)
    frames = shots(calibration.replace(camera=calibration.camera.replace(read_noise=0.6)), 10)
    assert error_rate(Detector(calibration, "refined"), frames) == error_rate(Detector(calibration), frames)


@pytest.mark.parametrize("method", ["mikado", "refined"])
@pytest.mark.parametrize(
    ("calibration", "count"), [(lattice(30, brightness=150), 20), (tweezers(side=12, brightness=16), 150)]
)
def test_probabilities_mean_what_they_say(calibration, count, method):
    frames, detector = shots(calibration, count, filling=0.5), Detector(calibration, method)
    probability = np.array([detector.detect(frame.pixels).probability for frame in frames])
    filled = np.array([frame.occupied for frame in frames])
    for low, high in (0.01, 0.05), (0.05, 0.2), (0.2, 0.5), (0.5, 0.8), (0.8, 0.95), (0.95, 0.99):
        chosen = (probability > low) & (probability <= high)
        said, seen = probability[chosen].mean(), filled[chosen].mean()
        assert abs(said - seen) < 0.25 * min(said, 1 - said) + 3 * np.sqrt(said * (1 - said) / chosen.sum())


@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<i2", "<u4", "<i8", "<f2", "<f4", ">f4", "<f8"])
def test_dtype_and_memory_order_change_nothing(dtype):
    calibration = tweezers()
    detector, counts = Detector(calibration), shots(calibration, 1)[0].pixels.round()
    expected, converted = detector.detect(counts).brightness, counts.astype(dtype)
    unaligned = np.frombuffer(b"\0" + converted.tobytes(), dtype, offset=1).reshape(counts.shape)
    for frame in converted, np.asfortranarray(converted), unaligned, converted.tolist():
        assert detector.detect(frame).brightness == pytest.approx(expected, abs=1e-3)


def test_bad_frames_are_refused_by_name_and_the_next_is_served():
    calibration = tweezers()
    detector, good = Detector(calibration), shots(calibration, 1)[0]
    at_site = np.zeros(good.pixels.shape, bool)
    at_site[tuple(np.rint(calibration.sites[0]).astype(int))] = True
    for frame, cause in [
        (good.pixels.T, r"shape \[83, 80\].*\[80, 83\]"),
        (good.pixels[None], "shape"),
        (np.where(at_site, np.nan, good.pixels), "NaN"),
        (np.where(at_site, -np.inf, good.pixels), "infinity"),
        (good.pixels.astype(float) * 1e300, "beyond"),
        (good.pixels.astype(complex), "dtype complex128"),
        (good.pixels > 0, "dtype bool"),
        ([[1, 2], [3]], "rows differ"),
    ]:
        with pytest.raises(FrameError, match=cause):
            detector.detect(frame)
    assert (detector.detect(good.pixels).occupied == good.occupied).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "magic"}, "Choose one of mikado"),
        ({"steps": 0}, "steps = 0"),
        ({"steps": 2.5}, "whole number"),
        ({"threshold": 200}, "between 0 and 1"),
        ({"method": "binning", "exact": True}, "exact is an option"),
        ({"effort": 2}, "effort is an option"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(MikadoError, match=cause):
        Detector(tweezers(), **options)


@pytest.mark.parametrize("calibration", [lattice(brightness=150), tweezers(brightness=20)])
def test_a_higher_threshold_finds_fewer_atoms(calibration):
    frame = shots(calibration, 1)[0].pixels
    low, high = (Detector(calibration, threshold=share).detect(frame) for share in (0.2, 0.8))
    assert low.occupied.sum() > high.occupied.sum()
    assert high.threshold == pytest.approx(0.8 * calibration.signal.brightness)


def test_trace_follows_the_linear_schedule_to_the_answer():
    calibration = lattice()
    detector, frame = Detector(calibration, steps=5), shots(calibration, 1)[0].pixels
    steps = detector.trace(frame)
    assert [step.low for step in steps] == pytest.approx([0, 50, 100, 150, 200])
    assert [step.high for step in steps] == pytest.approx([500, 425, 350, 275, 200])
    assert (steps[0].labels == UNKNOWN).any() and not (steps[-1].labels == UNKNOWN).any()
    assert ((steps[-1].labels == FILLED) == detector.detect(frame).occupied).all()


def test_results_are_the_callers_to_keep_even_across_threads():
    calibration = lattice()
    detector, frames = Detector(calibration), [frame.pixels for frame in shots(calibration, 16)]
    expected = [detector.detect(frame).brightness.copy() for frame in frames]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(detector.detect, frames))
    assert np.array_equal([result.brightness for result in results], expected)


def test_real_emccd_frames_agree_with_the_labs_labels(real_data):
    detector = Detector(Calibration.load(real_data / "tweezers-emccd.toml"))
    with np.load(real_data / "tweezers-emccd.npz") as data:
        results, labels = [detector.detect(frame) for frame in data["frames"]], data["labels"]
    assert np.mean([result.occupied for result in results] != labels) < 0.06
    assert not any("poor_fit" in result.flags for result in results)


def test_resolved_sites_lean_with_an_unusual_filling_unless_the_threshold_is_given():
    calibration = tweezers(side=10, brightness=16)
    sparse, usual = shots(calibration, 100, filling=0.03), shots(calibration, 1, filling=0.5)[0].pixels
    free = Detector(calibration)
    fixed = Detector(calibration, threshold=free.detect(usual).threshold / 16)
    assert error_rate(free, sparse) < 0.6 * error_rate(fixed, sparse)
    assert (free.detect(usual).occupied == fixed.detect(usual).occupied).all()
    result = fixed.detect(sparse[0].pixels)
    assert (result.occupied == (result.brightness > result.threshold)).all()
