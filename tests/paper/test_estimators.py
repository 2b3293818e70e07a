import numpy as np
import pytest

from mikado import Calibration, MikadoError, Simulator, cache
from mikado.detection.paper import crout, estimator
from mikado.detection.paper.optimal import overlap
from mikado.model.window import Window
from paper_scenes import fitted, typed

METHODS = "binning", "deconvolution", "prior", "posterior", "mikado"
every_method = pytest.mark.parametrize("method", METHODS)


def run(calibration, method, count, truth=None, filling=0.6, **options):
    """The true occupancies, then those found, the brightnesses and the probabilities: each (count, n)."""
    window, simulator = Window.around(calibration), Simulator(truth or calibration, filling=filling)
    estimate, frames = (
        estimator(calibration, window, method, **options),
        [simulator.frame() for _ in range(count)],
    )
    found = [estimate(window.photoelectrons(frame.pixels), window.usable) for frame in frames]
    return np.array([frame.occupied for frame in frames]), *(
        np.array([f[k] for f in found]) for k in range(3)
    )


def wrong(*arguments, **options):
    truth, occupied, _, _ = run(*arguments, **options)
    return 100 * np.mean(truth != occupied)


def test_error_rates_are_those_of_the_papers_first_figure():
    rates = [wrong(typed(40, 2.5), method, 6) for method in METHODS]
    assert rates[0] > 10
    for rate, (low, high) in zip(rates[1:], [(1.8, 3.2), (1.4, 2.5), (0.2, 0.8), (0, 0.2)], strict=True):
        assert low <= rate <= high


@every_method
@pytest.mark.parametrize("filling", [0, 0.02, 0.98, 1])
def test_a_histogram_with_one_peak_is_not_cut_in_two(method, filling):
    assert wrong(typed(20, 5, 300, excess_noise=2), method, 3, filling=filling) < 0.2


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_sparse_cloud_on_a_crowded_lattice_gains_no_atoms(method):
    assert wrong(typed(40, 2.5), method, 2, filling=0.03) < 0.2


@every_method
@pytest.mark.parametrize("side", [1, 2])
def test_a_handful_of_sites_is_enough(method, side):
    assert wrong(typed(side, 9, 200), method, 20) == 0


@every_method
def test_fitted_calibrations_are_honoured(method):
    calibration = fitted()
    truth, occupied, brightness, _ = run(calibration, method, 20)
    assert np.mean(truth != occupied) < 0.003
    for half in calibration.site_brightness < 400, calibration.site_brightness >= 400:
        assert (brightness / calibration.site_brightness)[truth & half].mean() == pytest.approx(1, abs=0.1)


@every_method
@pytest.mark.parametrize("factor", [0.75, 1.3])
def test_a_roughly_known_brightness_will_do(method, factor):
    assert wrong(typed(12, 6, 400), method, 5, typed(12, 6, 400 * factor)) < 0.3


@every_method
def test_unusable_pixels_have_no_say(method):
    calibration = typed(6, 6)
    window, frame = Window.around(calibration), Simulator(calibration).frame()
    estimate, light = estimator(calibration, window, method), window.photoelectrons(frame.pixels)
    usable = light < 15  # as if the middle of every atom had saturated
    found, spoilt = estimate(light, usable), estimate(np.where(usable, light, np.nan), usable)
    np.testing.assert_array_equal(found.brightness, spoilt.brightness)
    np.testing.assert_array_equal(found.occupied, frame.occupied)
    assert np.isfinite(estimate(light, np.zeros_like(usable)).probability).all()


@every_method
def test_probabilities_agree_with_decisions_and_foresee_the_errors(method):
    truth, occupied, _, p = run(typed(30, 2.6, 200), method, 6)
    np.testing.assert_array_equal(p > 0.5, occupied)
    assert 0.4 < np.minimum(p, 1 - p).mean() / np.mean(truth != occupied) < 1.5


@every_method
def test_a_given_threshold_is_used(method):
    calibration = typed(12, 7, 25)
    generous, strict = (run(calibration, method, 3, threshold=t) for t in (0.1, 0.9))
    assert generous[1].sum() > generous[0].sum() > strict[1].sum()
    np.testing.assert_array_equal(strict[3] > 0.5, strict[1])


def test_more_steps_make_fewer_errors():
    assert wrong(typed(30, 2.5), "mikado", 3, steps=2) > 3 * wrong(typed(30, 2.5), "mikado", 3, steps=10)


@every_method
def test_an_ideal_camera_and_identical_atoms_are_no_trouble(method):
    assert wrong(typed(5, 9, 1e6, read_noise=0, signal={"spread": 0}), method, 3) == 0


def test_overlap_is_zero_for_two_values_and_two_for_a_gaussian():
    assert overlap(np.repeat([3.0, 7.0], [10, 90])) == pytest.approx(0, abs=1e-9)
    assert overlap(np.random.default_rng(0).normal(size=100_000)) == pytest.approx(2, abs=0.1)


def test_a_second_estimator_takes_its_factors_from_the_disk(monkeypatch):
    calibration = typed(5, 3.1)
    first = run(calibration, "prior", 1)
    cache.forget()
    monkeypatch.delattr(crout, "factorize")
    np.testing.assert_array_equal(run(calibration, "prior", 1)[2], first[2])


def test_an_unknown_method_is_named():
    with pytest.raises(MikadoError, match="no method 'magic'"):
        run(typed(), "magic", 1)


@every_method
def test_real_tweezers_agree_with_the_labs_labels(method, real_data):
    calibration = Calibration.load(real_data / "tweezers-emccd.toml")
    with np.load(real_data / "tweezers-emccd.npz") as data:
        frames, labels = data["frames"][500:600], data["labels"][500:600]
    window = Window.around(calibration)
    estimate = estimator(calibration, window, method)
    occupied = [estimate(window.photoelectrons(frame), window.usable).occupied for frame in frames]
    assert np.mean(occupied != labels) < 0.07
