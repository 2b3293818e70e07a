import csv
import json

import lmfit
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis_scenes import dataset, histories, misread
from mikado import MikadoError
from mikado.analysis import fidelity, scan
from mikado.analysis.notation import with_error
from mikado.analysis.scans.curves import CURVES

RNG = np.random.default_rng(0)
X, Y = np.tile([1.0, 2.0, 3.0], 200), np.repeat(["a", "b"], 300).astype(object)
ATOMS = histories(RNG, 600, 6, 0.7, X[:, None] / 4, 0.9)
DATA = dataset(ATOMS, 3, x=X, y=Y)
RATES = {"false_positive": 0.02, "false_negative": 0.03, "loss": 0.04}


def survival(atoms, before=0, after=1):
    return (atoms[:, before] & atoms[:, after]).sum() / atoms[:, before].sum()


def curve(function, x, shots=15):
    rng, x = np.random.default_rng(1), np.repeat(x, shots)
    return dataset(histories(rng, len(x), 30, 0.6, function(x[:, None])), x=x)


def test_shares_equal_a_plain_count():
    assert scan(DATA, "x").data["survival"].values.tolist() == [survival(ATOMS[x == X]) for x in (1, 2, 3)]
    assert scan(DATA, images=(0, 2)).data["survival"] == survival(ATOMS, 0, 2)
    assert scan(DATA, images=1, sites=[1, 4]).data["loading"] == ATOMS[:, 1, [1, 4]].mean()
    by_site = scan(DATA, ["x", "y"], groups="site").data["survival"]
    assert by_site.sel(x=2, y="b", site=4) == survival(ATOMS[(X == 2) & (Y == "b")][..., 4])
    grouped = scan(DATA, groups={"left": [0, 3], "rest": [1, 2, 4, 5]}).data["survival"]
    assert grouped.sel(group="left") == survival(ATOMS[..., [0, 3]])


def test_post_selection_and_a_target():
    kept = ATOMS[:, 0, [0, 1]].all(1) & ~ATOMS[:, 2, 5]
    found = scan(DATA, filled={0: [0, 1]}, empty={2: [5]}).data
    assert (found["survival"], found["shots"]) == (survival(ATOMS[kept]), kept.sum())
    found = scan(DATA, target=np.arange(6) < 2).data
    assert (found["filling"], found["perfect"]) == (ATOMS[:, 2, :2].mean(), ATOMS[:, 2, :2].all(1).mean())


def test_a_masked_image_is_not_a_lost_atom():
    readings = ATOMS.astype(float)
    readings[::2, 1] = np.nan
    assert scan(dataset(readings)).data["survival"] == survival(ATOMS[1::2])


def test_values_that_differ_by_rounding_are_one_point_and_bins_gather_the_rest():
    assert scan(dataset(ATOMS, x=X + 1e-14 * RNG.random(600)), "x").data.sizes["x"] == 3
    assert scan(dataset(ATOMS, x=np.arange(600.0)), "x", bins=2).data["x"].values.tolist() == [149.5, 449.5]


def test_pooled_settings_and_shots_without_a_value_are_told():
    data = dataset(ATOMS, x=np.where(np.arange(600) < 7, np.nan, X), y=Y, twice=2 * X, kelvin=RNG.random(600))
    absent, pooled = scan(data, "x").warnings
    assert absent.startswith("7 shots have no value of x") and "settings of y." in pooled


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"by": "z"}, "They have x, y"),
        ({"by": ["x", "x"]}, "two different"),
        ({"images": (1, 0)}, "in order"),
        ({"sites": [6]}, "no site 6"),
        ({"by": "y", "fit": "gaussian"}, "a number"),
        ({"by": "x", "fit": "voigt"}, "Choose one of"),
        ({"by": "x", "fit": "gaussian", "fixed": {"sigma": 1}}, "It has centre"),
        ({"filled": {0: [0]}, "empty": {0: [0]}}, "no shot is left"),
        ({"correct": {"loss": 0.1}}, "false_positive"),
        ({"correct": RATES | {"loss": 4}}, "loss"),
        ({"correct": RATES | {"mikado_fidelity": 3}}, "Upgrade"),
        ({"correct": RATES, "filled": {1: [0]}}, "cannot be corrected"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(MikadoError, match=words):
        scan(DATA, **arguments)


def test_corrected_loading_and_perfect_shots_are_the_true_ones():
    rng = np.random.default_rng(2)
    atoms = histories(rng, 40_000, 8, 0.9)
    found = scan(
        dataset(misread(rng, atoms, 0.1, 0.03)), target=range(8), correct=RATES | {"false_positive": 0.1}
    )
    assert found.data["filling"] == pytest.approx(atoms.mean(), abs=0.002)
    assert found.data["perfect"] == pytest.approx(atoms.all(2).mean(), abs=0.008)


def test_each_site_is_corrected_by_its_own_rates_and_other_sites_are_refused():
    rng, missed = np.random.default_rng(3), np.array([0.01, 0.01, 0.1, 0.01])
    rates = fidelity(dataset(misread(rng, histories(rng, 30_000, 4, 0.6, 0.97, 0.97), 0.01, missed)))
    data = dataset(misread(rng, histories(rng, 30_000, 4, 0.6, 0.97 * 0.8), 0.01, missed))
    assert scan(data, groups="site", correct=rates).data["survival"].values == pytest.approx(0.8, abs=0.015)
    with pytest.raises(MikadoError, match="other sites"):
        scan(data.assign_coords(row=data["row"] + 40), correct=rates)


@pytest.mark.parametrize(
    ("name", "x", "truth"),
    [
        ("lorentzian", 6834e6 + np.linspace(-3, 3, 21), (6834e6 + 2, 1.2, -0.8, 0.9)),
        ("gaussian", np.linspace(-3e-6, 3e-6, 21), (1e-6, 1e-6, 0.5, 0.1)),
        ("rabi", np.linspace(-5, 5, 41), (0.3, 1, 1, -0.9, 0.95)),
        ("rabi", np.linspace(-5, 5, 61), (-0.4, 1.5, 2, 0.9, 0.05)),
        ("oscillation", np.linspace(0, 1e-4, 41), (9.3e4, 1e4, -2.5, 0.4, 0.5)),
        ("exponential", np.geomspace(0.1, 30, 12), (8, 0.9, 0.03)),
    ],
)
def test_each_curve_finds_its_own_starting_values_in_any_units(name, x, truth):
    report = scan(curve(lambda x: CURVES[name].function(x, *truth), x), "x", fit=name)
    fit = report.to_dict()["fit"]
    assert report.warnings == () and fit["good"]
    for figure, value in zip(fit.values(), truth, strict=False):
        assert abs(figure["value"] - value) < 2 * (figure["high"] - figure["low"]) < 3 * abs(value)


@pytest.mark.parametrize(
    ("function", "points", "words"),
    [
        (lambda x: 0.5 + 0 * x, 21, "no better than a constant"),
        (lambda x: 0.5 + 0.4 * np.cos(4 * x), 21, "misses the points"),
        (lambda x: 0.9 / (1 + (x - 4) ** 2), 21, "outside the scan|determine"),
        (lambda x: 0.9 / (1 + x**2), 4, "too few"),
    ],
)
def test_a_bad_fit_says_so(function, points, words):
    report = scan(curve(function, np.linspace(-3, 3, points)), "x", fit="lorentzian")
    assert not report.fit.data["good"] and "BAD FIT" in str(report)
    assert any(word in report.warnings[0] for word in words.split("|"))


def test_the_users_own_model_and_fixed_values():
    def ramp(t, slope=1.0, start=0.0):
        return start + slope * t

    data = curve(lambda x: 0.2 + 0.5 * x, np.linspace(0, 1, 9))
    for model in ramp, lmfit.models.LinearModel():
        assert scan(data, "x", fit=model).fit.data["slope"] == pytest.approx(0.5, abs=0.06)
    assert scan(data, "x", fit=ramp, fixed={"start": 0.25}).fit.data["start_high"] == 0.25
    with pytest.raises(MikadoError, match="ZeroDivisionError"):
        scan(data, "x", fit=lambda x, a=1.0: 1 / 0)


def test_users_text_stays_text_in_tables_and_plots(tmp_path):
    names = np.repeat(["=1+1", r"$\bad$"], 300).astype(object)
    report = scan(dataset(ATOMS, **{"+$a_$": names}), "+$a_$")
    for suffix in "csv", "json", "svg":
        report.save(tmp_path / f"scan.{suffix}")
    with (tmp_path / "scan.csv").open(encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)] == ["'+$a_$", "'=1+1", r"$\bad$"]
    assert json.loads((tmp_path / "scan.json").read_text())["points"][0]["+$a_$"] == "=1+1"
    assert r"\bad" in (tmp_path / "scan.svg").read_text("utf-8")


@pytest.mark.parametrize(
    "arguments",
    [{}, {"groups": "site"}, {"by": ["x", "y"], "groups": "site"}, {"by": "x", "target": [0, 1]}],
    ids=str,
)
def test_each_kind_of_scan_is_drawn(arguments):
    axes = scan(DATA, **arguments).plot().axes[0]
    assert axes.collections and axes.get_ylabel()


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e6))
def test_a_written_figure_reads_back_within_a_tenth_of_its_error(value, error):
    text, _, exponent = with_error((value, value - error, value + error)).partition("e")
    written = float(f"{text.strip('()').split()[0]}e{exponent or 0}")
    assert written == pytest.approx(value, abs=0.1 * error + 1e-15 * abs(value))
