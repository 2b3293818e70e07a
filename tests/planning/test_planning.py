import math

import numpy as np
import pytest

from mikado import cache
from mikado.model.window import Window
from mikado.planning import design
from mikado.planning.rates import Need, Rate, error_rate, photons_needed, signal_to_noise
from paper_scenes import fitted, typed


def test_the_airy_half_width_is_the_textbooks():
    assert 2 * design.airy_hwhm(500, 0.5) == pytest.approx(0.5145 * 500 / 0.5, rel=1e-3)


def test_clustered_errors_widen_the_uncertainty():
    assert Rate.of([4, 4, 4, 4], 100) == (16, 400, 0.01)
    assert Rate.of([16, 0, 0, 0], 100) == (16, 400, 0.04)


def test_figures_are_printed_to_their_precision():
    assert str(Rate.of([4, 4, 4, 4], 1000)) == "0.40 +/- 0.10 %"
    assert str(Rate.of([0, 0], 5000)) == "< 0.03 %"
    assert str(Need(1234.5, 46)) == "1230 +/- 50"
    assert str(Need(23.9, 0.98)) == "24 +/- 1"


def falling(photons):
    errors = round(1e6 * 0.5 * math.exp(-photons / 50))
    return Rate.of([errors], 10**6)


@pytest.mark.parametrize("start", [1, 300, 90_000])
def test_the_search_finds_the_target_from_any_start(start):
    need = photons_needed(falling, 1e-3, start)
    assert need.photons == pytest.approx(50 * math.log(500), rel=0.01)
    assert 0 < need.uncertainty < 5


def test_the_search_says_when_no_brightness_will_do_or_any_will():
    assert str(photons_needed(lambda _: Rate.of([5], 100), 1e-3, 200)) == "not reached by 100,000"
    assert str(photons_needed(lambda _: Rate.of([0], 100), 1e-3, 200)) == "under 1"


def test_snr_of_resolved_sites_is_that_of_counting_photons():
    system = design.square_array(5, 30, 1000, read_noise=0)
    assert signal_to_noise(system, 0.5) == pytest.approx(10 * math.log10(1000**2 / 500), abs=0.1)


@pytest.mark.slow
def test_the_uncertainty_matches_the_scatter_between_seeds_and_nothing_is_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("MIKADO_CACHE", str(tmp_path))
    cache.forget()
    rates = [error_rate(typed(12, 2.6, 300), "deconvolution", 0.6, 2000, seed) for seed in range(16)]
    assert 0.6 < np.std([r.value for r in rates]) / np.mean([r.uncertainty for r in rates]) < 1.6
    assert not list(tmp_path.iterdir())


def test_a_fitted_calibration_keeps_its_maps_and_its_snr_when_cropped():
    whole = fitted()
    cropped = design.for_planning(whole)
    assert cropped.camera.shape == Window.around(whole).shape
    np.testing.assert_allclose(Window.around(cropped).floor, Window.around(whole).floor, rtol=1e-5)
    assert signal_to_noise(cropped, 0.6) == pytest.approx(signal_to_noise(whole, 0.6), abs=0.01)
    np.testing.assert_allclose(design.with_photons(cropped, 800).site_brightness, 2 * whole.site_brightness)


def test_a_huge_array_is_cut_to_its_centre():
    assert design.for_planning(typed(120)).lattice_shape == (50, 50)
