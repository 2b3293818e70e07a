"""Every model is conditioned alike and judged alike."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lmfit.models import ConstantModel, GaussianModel, StepModel, VoigtModel

from analysis_scenes import dataset, histories
from mikado import MikadoError
from mikado.analysis import scan
from mikado.analysis.notation import with_error
from mikado.analysis.scans.curves import exponential, gaussian, lorentzian, oscillation, rabi

X = np.linspace(-3, 3, 25)
PEAK = gaussian(X, 0.2, 1.9, 0.7, 0)


def measured(x, survival, seed=1, shots=10):
    atoms = histories(np.random.default_rng(seed), len(x) * shots, 25, 0.55, survival.repeat(shots)[:, None])
    return dataset(atoms, x=x.repeat(shots))


def fitted(x, survival, model, seed=1, **options):
    return scan(measured(x, survival, seed), "x", fit=model, **options).fit


def figure(fit, name):
    return float(fit.data[name]), float(fit.data[f"{name}_high"] - fit.data[f"{name}_low"]) / 2


def dip(x, at=0.0, width=1.0, depth=0.7, level=0.9):
    return level - depth / (1 + (2 * (x - at) / width) ** 2)


def ramp(x, slope=0.0, level=0.5):
    return level + slope * x


def ramsey(t, f=1000.0, rate=1.0, angle=0.0, contrast=0.4, level=0.5):
    return level + contrast * np.exp(-rate * t) * np.cos(2 * np.pi * f * t + angle)


# A model, the survival, and each parameter's power of the axis's unit. PLACE also moves with the axis.
PLACE = "place"
MODELS = {
    "lorentzian": ("lorentzian", lorentzian(X, 0.3, 1.2, -0.8, 0.9), {"centre": PLACE, "fwhm": 1}),
    "gaussian": ("gaussian", PEAK, {"centre": PLACE, "fwhm": 1, "amplitude": 0}),
    "rabi": ("rabi", rabi(X, 0.3, 0.8, 1, -0.9, 0.95), {"centre": PLACE, "rabi_frequency": 1}),
    "oscillation": (
        "oscillation",
        oscillation(X, 0.6, 0.1, 1, 0.3, 0.5),
        {"frequency": -1, "decay_rate": -1},
    ),
    "exponential": ("exponential", exponential(X + 3, 2, 0.8, 0.1), {"lifetime": 1, "offset": 0}),
    "function": (dip, dip(X, 0.3, 1.2), {"at": PLACE, "width": 1, "depth": 0}),
    "line": (ramp, ramp(X, 0.1), {"slope": -1}),
    "lmfit": (GaussianModel(), PEAK, {"center": PLACE, "fwhm": 1, "height": 0}),
}


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([0, 40, -3e3, 1e6, 6.8e9]), st.floats(-7, 12))
def test_shifting_or_scaling_the_axis_changes_nothing_but_the_units(name, shift, exponent):
    model, survival, powers = MODELS[name]
    unit = 10.0**exponent
    start = {"at": shift * unit, "width": unit} if model is dip else None
    plain, moved = fitted(X, survival, model), fitted((X + shift) * unit, survival, model, start=start)
    assert plain.data["good"] and moved.data["good"]
    for parameter, power in powers.items():
        value, error = figure(plain, parameter)
        found = np.divide(figure(moved, parameter), unit ** (1 if power == PLACE else power))
        assert found[0] - (shift if power == PLACE else 0) == pytest.approx(value, abs=0.05 * error)
        assert found[1] == pytest.approx(error, rel=0.02)
    assert moved.curves((X + shift) * unit) == pytest.approx(plain.curves(X), abs=1e-3)


def test_an_optical_line_is_fitted_in_hertz():
    clock, survival = 429_228_004_229_873.0, MODELS["lorentzian"][1]
    value, error = figure(fitted(20 * X, survival, "lorentzian"), "centre")
    found = figure(fitted(clock + 20 * X, survival, "lorentzian"), "centre")
    assert (found[0] - clock, found[1]) == pytest.approx((value, error), abs=np.spacing(clock) * 2)


def test_amplitude_and_phase_are_those_at_zero_also_when_held():
    t = np.linspace(2, 8, 41)
    survival = oscillation(t, 0.6, 0.1, 1.0, 0.55, 0.5)
    for fixed in {}, {"phase": 1.0}, {"amplitude": 0.55}:
        fit = fitted(t, survival, "oscillation", fixed=fixed)
        assert fit.data["good"]
        for name, truth in ("phase", 1.0), ("amplitude", 0.55), ("frequency", 0.6):
            value, error = figure(fit, name)
            assert abs(value - truth) <= 3 * error < 0.3
    far = fitted(t + 1e9, survival, "oscillation")
    assert np.isnan(far.data["amplitude"]) and figure(far, "phase")[1] == pytest.approx(np.pi)


def test_a_hint_holds_its_value_through_lmfits_guess():
    for prefix in "", "line_":
        model = GaussianModel(prefix=prefix)
        model.set_param_hint("sigma", value=0.8, vary=False)
        for each in model, model + ConstantModel():
            fit = fitted(X, PEAK, each)
            assert figure(fit, f"{prefix}sigma") == (0.8, 0) and fit.data["good"]
            assert fit.data[f"{prefix}fwhm"] == pytest.approx(2.35482 * 0.8)


def test_a_sum_of_models_with_options_of_their_own_gets_the_axis():
    model = StepModel(form="logistic") + ConstantModel()
    model.independent_vars.sort()  # one of the orders that lmfit may give
    value, error = figure(fitted(X, 0.1 + 0.8 / (1 + np.exp((0.3 - X) / 0.4)), model), "center")
    assert abs(value - 0.3) < 3 * error < 0.2


def test_a_fine_centre_is_written_in_the_units_of_the_axis():
    centre = 6834.68261393 + np.array([0, -2.4e-7, 2.4e-7])
    assert with_error(centre) == "6834.68261393 +- 0.00000024"


def test_a_held_value_keeps_its_sign_and_frees_a_parameter_from_its_formula():
    assert figure(fitted(X, PEAK, "gaussian", fixed={"fwhm": -1.9}), "fwhm") == (-1.9, 0)
    assert figure(fitted(X, PEAK, VoigtModel(), fixed={"gamma": 0.01}), "gamma") == (0.01, 0)


def test_values_that_could_not_be_held_are_refused():
    hinted = GaussianModel()
    hinted.set_param_hint("fwhm", value=0.5, vary=False)
    for model, options, words in [
        (GaussianModel(), {"fixed": {"fwhm": 0.5}}, "only follows from"),
        (GaussianModel(), {"start": {"height": 0.5}}, "only follows from"),
        (hinted, {}, "only follows from"),
        (GaussianModel(), {"fixed": {"sigma": -1}}, "outside the model's limits"),
        ("gaussian", {"fixed": {"fwhm": np.nan}}, "finite"),
    ]:
        with pytest.raises(MikadoError, match=words):
            fitted(X, PEAK, model, **options)


def test_a_limit_is_kept_and_named():
    model = GaussianModel()
    model.set_param_hint("sigma", max=0.75)
    fit = fitted(X, PEAK, model)
    assert fit.data["sigma"] == 0.75 and "sigma has run into its limit" in fit.warnings[0]


@pytest.mark.parametrize(
    ("x", "survival", "model", "words"),
    [
        (X + 1e3, PEAK, lambda x, at=0.0, a=0.5, b=0.1: b + a * np.exp(-((x - at) ** 2)), "at is stuck"),
        (X, ramp(X, 0.1), lambda x, a=0.1, b=0.2, c=0.1: a + b + c * x, "do not determine"),
        (X, ramp(X, 0.1), lambda x, a=0.1, b=0.2, c=0.1: c + a * b * x, "do not determine"),
        (X, ramp(X), dip, "no better than a constant"),
        (X, dip(X, 3.6, 3), lambda x, at=3.0, width=3.0: dip(x, at, width), "the at lies outside the scan"),
    ],
)
def test_the_users_own_model_is_judged_like_the_others(x, survival, model, words):
    fit = fitted(x, survival, model)
    assert not fit.data["good"] and words in fit.warnings[0]


def windows(*starts):
    return np.concatenate([start + 1e-4 * np.arange(10) for start in starts])


@pytest.mark.parametrize("t", [windows(0, 0.05, 0.2, 0.5, 1), windows(0, 1)], ids=["five", "two"])
@pytest.mark.parametrize(
    ("model", "start"), [("oscillation", None), ("oscillation", {"frequency": 983.3}), (ramsey, {"f": 983.3})]
)
def test_a_neighbouring_fringe_that_fits_as_well_makes_the_fit_bad(t, model, start):
    fit = fitted(t, ramsey(t, 1003.3, 1.25), model, start=start)
    assert not fit.data["good"] and "another solution fits" in fit.warnings[0]


def test_windows_that_do_tell_the_fringes_apart_give_the_right_one():
    t = windows(0, 0.003, 0.011, 0.04, 0.13)
    fit = fitted(t, ramsey(t, 1003.3, 1.25), "oscillation")
    value, error = figure(fit, "frequency")
    assert fit.data["good"] and abs(value - 1003.3) < 3 * error < 0.5


@pytest.mark.parametrize(
    ("model", "options", "name"), [(ramsey, {}, "f"), ("oscillation", {"fixed": {"phase": 0}}, "frequency")]
)
def test_signs_whole_turns_and_aliases_are_no_other_solutions(model, options, name):
    t = np.linspace(0, 5e-3, 41)
    fit = fitted(t, ramsey(t, 1003.3, 100), model, **options)
    value, error = figure(fit, name)
    assert fit.data["good"] and abs(value - 1003.3) < 3 * error
