"""68 % intervals hold the truth about 68 % of the time. Each bound allows three deviations of its count."""

import numpy as np
import pytest

from analysis_scenes import covers, dataset, histories, misread
from mikado.analysis import bit_strings, correlation, fidelity, radial_profile, scan
from mikado.analysis.error_rates.measurement import measure
from mikado.analysis.scans.curves import lorentzian
from mikado.analysis.shares import share


def assert_covering(hits):
    assert np.mean(hits) == pytest.approx(0.683, abs=0.015 + 3 * np.sqrt(0.217 / np.size(hits)))


@pytest.mark.parametrize(
    ("shots", "sites", "survival", "swing"),
    [(100, 1, 0.5, 0), (20, 10, 0.5, 0), (20, 100, 0.97, 0), (5, 100, 0.5, 0.2), (20, 100, 0.9, 0.07)],
)
def test_survival_with_and_without_fluctuation_between_shots(shots, sites, survival, swing):
    rng, x = np.random.default_rng(0), np.arange(1500).repeat(shots)
    kept = rng.uniform(survival - swing, survival + swing, (len(x), 1))
    points = scan(dataset(histories(rng, len(x), sites, 0.6, kept), x=x), "x").data
    assert_covering(covers(points, "survival", survival))
    if swing:
        _, low, high = share(points["survival"] * points["trials"], points["trials"])
        assert np.mean((low < survival) & (survival < high)) < 0.6


def test_error_rates_and_loss_overall():
    rng, truth, hits = (
        np.random.default_rng(1),
        {"false_positive": 0.01, "false_negative": 0.02, "loss": 0.04},
        [],
    )
    for _ in range(120):
        kept = rng.uniform(0.93, 0.99, (2, 100, 1))
        data = dataset(misread(rng, histories(rng, 100, 40, 0.55, *kept), 0.01, 0.02))
        rates = measure(data, None, None, by_site=False).data
        hits.append([covers(rates, name, value) for name, value in truth.items()])
    for figure in np.transpose(hits):
        assert_covering(figure)


def test_error_rates_and_loss_by_site_from_overlapping_runs_of_images():
    rng = np.random.default_rng(2)
    false_positive, false_negative, loss = rng.uniform(0.01, 0.05, (3, 500))
    atoms = histories(rng, 800, 500, 0.55, *[1 - loss] * 4)
    rates = fidelity(dataset(misread(rng, atoms, false_positive, false_negative))).data
    assert_covering(covers(rates, "site_false_positive", false_positive))
    assert_covering(covers(rates, "site_false_negative", false_negative))
    assert_covering(covers(rates, "site_loss", loss))


def test_corrected_survival_carries_the_uncertainty_of_the_rates():
    rng, truth, hits = np.random.default_rng(3), np.array([0, 0.5, 1]), []
    x = truth.repeat(300)  # far more shots than the rates have, so that those dominate
    for _ in range(100):
        repeats = dataset(misread(rng, histories(rng, 60, 30, 0.55, 0.96, 0.96), 0.02, 0.03))
        data = dataset(misread(rng, histories(rng, len(x), 30, 0.55, 0.96 * x[:, None]), 0.02, 0.03), x=x)
        points = scan(data, "x", correct=measure(repeats, None, False, by_site=False)).data
        hits.append(covers(points, "survival", truth))
    for point in np.transpose(hits):
        assert_covering(point)


def test_fitted_parameters_by_site():
    rng, x = np.random.default_rng(4), np.linspace(-3, 3, 21).repeat(150)
    truth = {"centre": rng.uniform(-1, 1, 120), "fwhm": 1.2, "amplitude": -0.8, "offset": 0.9}
    data = dataset(histories(rng, len(x), 120, 0.6, lorentzian(x[:, None], **truth)), x=x)
    fits = scan(data, "x", groups="site", fit="lorentzian").fit.data
    assert fits["good"].mean() > 0.97
    for name, value in truth.items():
        assert_covering(covers(fits, name, value))


def test_correlations_of_independent_sites():
    rng = np.random.default_rng(5)
    found = correlation(dataset(rng.random((300, 1, 900)) < 0.4, 30), reach=15).data
    assert_covering(covers(found.sel(di=slice(1, None)), "correlation", 0))


def test_bit_strings():
    found = bit_strings(dataset(np.random.default_rng(6).random((50_000, 1, 9)) < 0.5)).data
    assert_covering(covers(found, "share", 2**-9))


def test_a_profile_whose_filling_fluctuates():
    rng, hits = np.random.default_rng(7), []
    for _ in range(150):
        data = dataset(histories(rng, 20, 100, rng.uniform(0.3, 0.7, (20, 1))), 10)
        hits.append(covers(radial_profile(data, centre=(22, 22), width=3).data, "filling", 0.5)[0])
    assert_covering(hits)
