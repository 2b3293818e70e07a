import numpy as np
import pytest
from scipy import stats

from atom_light import atom_light
from mikado import MikadoError, Simulator
from mikado.model.window import Window
from paper_scenes import fitted, typed


def stack(simulator, count, **options):
    return np.array([simulator.frame(**options).pixels for _ in range(count)], float)


def test_the_seed_fixes_the_frames():
    first, again, other = (stack(Simulator(typed(), seed, jitter=0.3), 2) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


@pytest.mark.parametrize("shift", [(0, 0), (0.7, -1.2), (-11, 14)])
@pytest.mark.parametrize("kind", ["gaussian", "airy"])
def test_a_bright_frame_is_the_model_image(kind, shift):
    calibration = typed(brightness=1e10, kind=kind, offset=50, gain=0.5)
    frame = Simulator(calibration).frame(shift=shift)
    expected = atom_light(calibration, frame.brightness, shift)
    np.testing.assert_allclose((frame.pixels - 50) / 0.5, expected, atol=3e-4 * expected.max())
    np.testing.assert_array_equal(frame.brightness > 0, frame.occupied)


@pytest.mark.parametrize("excess", [1, 1.4, 2])
def test_noise_has_the_calibrations_variance(excess):
    calibration = typed(offset=100, gain=3, read_noise=2, excess_noise=excess, signal={"background": 5})
    counts = stack(Simulator(calibration), 40, occupied=False)
    assert counts.mean() == pytest.approx(100 + 3 * 5, abs=0.2)
    assert counts.var() == pytest.approx(9 * (excess * 5 + 4), rel=0.03)


def test_em_gain_turns_single_electrons_into_an_exponential_tail():
    calibration = typed(gain=100, read_noise=0, excess_noise=2, signal={"background": 0.02})
    counts = stack(Simulator(calibration), 100, occupied=False)
    assert np.mean(counts > 0) == pytest.approx(0.02, rel=0.1)
    assert stats.kstest(counts[counts > 0] / 100, "expon").statistic < 0.04


def test_maps_masks_and_site_brightness_are_used():
    calibration = fitted()
    window, simulator = Window.around(calibration), Simulator(calibration)
    light = np.array([window.photoelectrons(frame) for frame in stack(simulator, 400, occupied=False)])
    assert np.abs(light.mean(0)[window.usable]).max() < 0.6
    assert np.abs(light.var(0) / window.floor - 1).mean() < 0.08
    assert light.mean(0)[~window.usable].min() > 100
    scores = np.array([simulator.frame(True).brightness for _ in range(50)]) / calibration.site_brightness
    assert (scores.mean(), scores.std()) == pytest.approx((1, 0.1), abs=0.01)


def test_pixels_clip_at_saturation():
    assert Simulator(typed(saturation=30)).frame(True).pixels.max() == 30


def test_atoms_only_leave_during_a_shot_and_the_shift_stays():
    first, second, third = Simulator(typed(50), filling=0.8, loss=0.25, jitter=1).shot(3)
    assert not (second.occupied & ~first.occupied).any()
    assert [f.occupied.mean() for f in (first, second, third)] == pytest.approx([0.8, 0.6, 0.45], abs=0.03)
    assert first.shift.any() and (first.shift == third.shift).all()


def test_jitter_is_the_rms_shift():
    simulator = Simulator(typed(2), jitter=0.4)
    assert np.std([simulator.frame().shift for _ in range(300)]) == pytest.approx(0.4, rel=0.1)


def test_an_atom_lost_during_an_exposure_is_dim_and_then_gone():
    first, second = Simulator(typed(40, signal={"spread": 0}), filling=1, exposure_loss=0.3).shot(2)
    assert first.occupied.all()
    np.testing.assert_array_equal(first.brightness < 500, ~second.occupied)
    assert second.occupied.mean() == pytest.approx(0.7, abs=0.04)


def test_filling_and_occupancies_may_be_given_site_by_site():
    pattern = np.eye(8, dtype=bool)
    np.testing.assert_array_equal(Simulator(typed(), filling=pattern).frame().occupied, pattern.ravel())
    np.testing.assert_array_equal(Simulator(typed()).frame(pattern).occupied, pattern.ravel())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda c: Simulator(c, filling=60), "filling = 60 is not a probability"),
        (lambda c: Simulator(c, loss=float("nan")), "loss = nan"),
        (lambda c: Simulator(c, jitter=-1), "jitter = -1"),
        (lambda c: Simulator(c, -1), "seed = -1"),
        (lambda c: Simulator(c).frame([True, False]), "one per site: 64"),
        (lambda c: Simulator(c).frame(shift=1), "two numbers"),
        (lambda c: Simulator(c).shot(0), "1 or more"),
    ],
)
def test_bad_arguments_are_explained(attempt, message):
    with pytest.raises(MikadoError, match=message):
        attempt(typed())
