import itertools

import numpy as np
import pytest

from mikado import CalibrationError, Simulator
from mikado.contract.result import EMPTY, FILLED
from mikado.detection.paper.evidence import Evidence
from mikado.detection.paper.model import Model
from mikado.detection.paper.recipe import Mikado, schedule
from mikado.detection.paper.wiener import Precision, WienerFilter
from mikado.model import matrix
from mikado.model.window import Window
from paper_scenes import dense_matrix, fitted, typed

TIGHT = Precision(1e-3, 1000, 1e-10)
RIM = typed(3).replace(lattice=None, site_list={"positions": [[-0.5, -0.5], [22.5, 25.5], [2, 1]]})


@pytest.fixture(
    params=[typed(), typed(5, 3.3, kind="airy", hwhm=1.3, excess_noise=2), fitted(), RIM],
    ids=["gaussian", "airy", "fitted", "rim"],
)
def model(request):
    return Model(request.param, Window.around(request.param))


def dense_system(model, p, usable):
    """A, B, ⟨x⟩ and M of Eq. (6) between the sites with p > 0, in dense NumPy."""
    calibration, kept = model.calibration, p > 0
    m, mu, p = dense_matrix(calibration, model.window)[:, kept], calibration.site_brightness[kept], p[kept]
    noise = calibration.camera.excess_noise * (m @ (p * mu)).clip(0) + model.window.floor.ravel()
    b = m.T * usable.ravel() / noise
    return (
        b @ m + np.diag(1 / (p * (1 - p) * mu**2 + p * (calibration.signal.spread * mu) ** 2)),
        b,
        p * mu,
        m,
    )


def dense_estimate(model, p, light, usable):
    a, b, mean, m = dense_system(model, p, usable)
    x = np.zeros(len(p))
    x[p > 0] = mean + np.linalg.solve(a, b @ (light.ravel() - m @ mean))
    return x


def some_light(model, seed=0):
    return model.window.photoelectrons(Simulator(model.calibration, seed).frame().pixels)


def test_stamp_kernels_match_the_dense_matrix(model):
    rng, m = np.random.default_rng(0), dense_matrix(model.calibration, model.window)
    x, image = rng.normal(size=m.shape[1]), rng.random(model.window.shape)
    np.testing.assert_allclose(model.matrix.render(x).ravel(), m @ x, atol=1e-6)
    np.testing.assert_allclose(model.matrix.project(image), m.T @ image.ravel(), atol=1e-6)
    np.testing.assert_allclose(model.matrix.gram(image).toarray(), m.T * image.ravel() @ m, atol=1e-6)


def test_the_filter_matches_a_dense_solve_with_sites_eliminated_and_pixels_left_out(model):
    p, light = np.resize([0.5, 0, 1, 0.2], len(model.mu)), some_light(model)
    usable = model.window.usable & (np.random.default_rng(0).random(light.shape) > 0.1)
    found = WienerFilter(model, p, TIGHT).estimate(light, usable)
    np.testing.assert_allclose(found, dense_estimate(model, p, light, usable), atol=0.01)


def test_the_mean_squared_error_is_the_trace_of_the_inverse(model):
    p = model.uniform(0.6)
    exact = np.linalg.inv(dense_system(model, p, model.window.usable)[0]).diagonal().mean()
    assert WienerFilter(model, p).mean_squared_error() == pytest.approx(exact, rel=0.05)


def test_every_step_of_mikado_matches_dense_solves(model):
    light, usable, p = some_light(model), model.window.usable, model.uniform(0.5)
    steps = Mikado(model, 5, 0.4, TIGHT).trace(light, usable)
    for progress, step in zip(np.linspace(0, 1, 5), steps, strict=True):
        x = dense_estimate(model, p, light, usable)
        low, high = 0.4 * progress * model.mu, (1 - 0.6 * progress) * model.mu
        p = np.where(x <= low, 0, np.where(x > high, 1, 0.5))
        np.testing.assert_allclose(step.brightness, x, atol=0.01)
        np.testing.assert_array_equal(step.labels == EMPTY, p == 0)
        np.testing.assert_array_equal(step.labels == FILLED, p == 1)


def test_thresholds_close_in_linearly_and_meet():
    np.testing.assert_allclose(schedule(3, 0.4), [(0, 1), (0.2, 0.7), (0.4, 0.4)])
    assert schedule(7, 0.37)[-1] == (0.37, 0.37)
    assert schedule(1, 0.4) == [(0.4, 0.4)]


def test_evidence_is_the_damped_sum_over_all_labellings_where_the_noise_is_gaussian():
    calibration = typed(2, 2.4, 3e4, read_noise=1200, signal={"spread": 0})
    model = Model(calibration, Window.around(calibration))
    light, m = some_light(model), dense_matrix(calibration, model.window)
    labellings = np.array(list(itertools.product([0, 1], repeat=4)))
    weights = np.exp(
        -0.5 * ((light.ravel() - 3e4 * labellings @ m.T) ** 2 - light.ravel() ** 2).sum(1) / 1200**2
    )
    exact = np.log(weights @ labellings / (weights @ (1 - labellings)))
    # Two atoms in four sites make the prior odds even.
    _, log_odds = Evidence(model).weigh(light, model.window.usable, np.array([True, False, False, True]))
    assert np.abs(exact).max() > 1
    overlap = m[:, 0] @ m[:, 1] / (m[:, 0] @ m[:, 0])
    np.testing.assert_allclose(log_odds, (1 - overlap**2) * exact, atol=0.05)


def test_too_many_overlapping_sites_are_refused(monkeypatch):
    monkeypatch.setattr(matrix, "MAX_PAIRS", 100)
    calibration = typed()
    model = Model(calibration, Window.around(calibration))
    with pytest.raises(CalibrationError, match="pairs of sites overlap"):
        WienerFilter(model, model.uniform(0.5))
