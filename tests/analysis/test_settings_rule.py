"""When two values are one setting, for points, --where, printing and pooling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis_scenes import dataset, histories, write_detections
from mikado import MikadoError
from mikado.analysis import bit_strings, correlation, fidelity, open_results, radial_profile, scan
from mikado.analysis.data.choosing import shots_with
from mikado.analysis.data.dataset import labelled
from mikado.analysis.data.sources.reading import read_results
from mikado.analysis.settings import Settings, names_of

STEPS = np.arange(-10, 11)
FINE_SCANS = {
    "microwave in Hz": 6_834_682_611 + 5.0 * STEPS,
    "microwave in MHz": 6834.682611 + 1e-7 * STEPS,
    "optical clock in Hz": 429_228_004_229_873 + 1.0 * STEPS,
    "optical clock in THz": 429.228004229873 + 1e-12 * STEPS,
    "nanoseconds": 1e-9 * (STEPS + 11),
    "fifteen decades": np.geomspace(1e-12, 1e3, 46),
    "two points": np.array([6_834_682_611, 6_834_682_611.5]),
}


def shots(values, **more):
    return dataset(np.ones((len(values), 2, 1)), x=np.asarray(values), **more)


@pytest.mark.parametrize("far", [[], [0.0], [-1e99], [0.0, -1.0, 1e16]], ids=str)
@pytest.mark.parametrize("name", FINE_SCANS)
def test_far_settings_merge_no_scan_and_each_is_printed_and_picked_by_itself(name, far):
    values = np.sort([*FINE_SCANS[name], *far])
    data = shots(values)
    report = scan(data, "x")
    assert report.data["x"].values.tolist() == values.tolist()
    printed = [line.split()[0] for line in str(report).splitlines()[1:]]
    assert [np.flatnonzero(shots_with(data, "x", text)).tolist() for text in printed] == [
        [shot] for shot in range(len(values))
    ]


@given(st.integers(-2000, 2000), st.integers(1, 9), st.integers(-9, 6), st.integers(5, 300))
def test_the_ways_to_step_a_scan_give_the_same_settings(first, step, exponent, count):
    typed = [f"{first + step * k}e{exponent}" for k in range(count)]
    exact = np.array(typed, float)
    stride = float(f"{step}e{exponent}")
    stepped = exact[0] + np.arange(count) * ((exact[0] + stride) - exact[0])  # as np.arange does
    summed = np.cumsum([exact[0], *[stride] * (count - 1)])
    values = np.concatenate([exact, stepped, summed, np.linspace(exact[0], exact[-1], count)])
    assert Settings(values).places.tolist() == [*range(count)] * 4
    assert np.array(names_of(stepped), float).tolist() == exact.tolist()
    kept = shots_with(shots(stepped), "x", f"{typed[1]}..{typed[-2]}")
    assert kept.tolist() == [False, *[True] * (count - 2), False]


def test_single_precision_settings_are_picked_as_they_are_printed():
    data = shots(np.float32([80.1, 80.2, 80.3]).astype(float))
    assert shots_with(data, "x", "80.1..80.2").tolist() == [True, True, False]
    with pytest.raises(MikadoError, match=r"The nearest is 80\.2\."):
        shots_with(data, "x", "80.21")


@pytest.mark.parametrize("values", [[1.0, 0.0, np.nan], np.array([True, False, None], object)], ids=str)
def test_truth_values_pick_shots(values):
    for text, shot in ("true", 0), ("True", 0), ("1", 0), ("FALSE", 1), ("0", 1):
        assert np.flatnonzero(shots_with(shots(values), "x", text)).tolist() == [shot]


def test_a_table_agrees_with_sent_values_that_differ_by_rounding(tmp_path):
    path = write_detections(tmp_path / "out.npz", np.ones((30, 1, 2), bool))
    sent = np.arange(-3, 3, 0.2)
    (tmp_path / "p.csv").write_text("shot,x\n" + "".join(f"{k},{x:.1f}\n" for k, x in enumerate(sent)))
    results = read_results(path)
    results.parameters = results.parameters.assign(x=sent)
    assert labelled(results, path, tmp_path / "p.csv", None, None)["x"].values.tolist() == sent.tolist()
    results.parameters["x"] += 0.2
    with pytest.raises(MikadoError, match="was sent with"):
        labelled(results, path, tmp_path / "p.csv", None, None)
    assert open_results(path, tmp_path / "p.csv").sizes["shot"] == 30


ATOMS = histories(np.random.default_rng(0), 600, 6, 0.6, 0.98, 0.98)
STATISTICS = [scan, fidelity, bit_strings, correlation, radial_profile]


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize(
    "values",
    [
        np.repeat([0.1, 0.9], 300),
        np.tile(np.arange(200) ** 2.0, 3),
        np.linspace(0, 1, 600),
        np.random.default_rng(0).permutation(np.geomspace(1, 9, 600)),
        np.repeat(["up", "down"], 300).astype(object),
        np.arange(600),
        np.linspace(0, 1, 600).round(3) ** 2,
        np.random.default_rng(0).permutation(np.linspace(0, 1, 600) ** 2),
    ],
    ids=["two", "many", "each once", "logarithmic", "texts", "steps of 1", "uneven", "uneven and shuffled"],
)
def test_every_statistic_says_that_it_pools_settings(statistic, values):
    (warning,) = statistic(dataset(ATOMS, 3, t=values)).warnings
    assert "several settings of t." in warning


@pytest.mark.parametrize("statistic", STATISTICS)
def test_every_statistic_says_that_it_pools_scans_and_minds_no_reading_counter_or_rounding(statistic):
    others = {"kelvin": np.random.default_rng(0).random(600), "count": np.arange(600.0)}
    others |= {"Shot No.": np.arange(600) + 17, "timestamp": np.cumsum(others["kelvin"])}
    others["power"] = np.tile([0.3, 0.1 + 0.2], 300)
    assert statistic(dataset(ATOMS, 3, **others)).warnings == ()
    (warning,) = statistic(dataset(ATOMS, 3, scan=np.arange(600) // 200)).warnings
    assert "3 scans are pooled" in warning and "--where scan=2." in warning


def test_a_parameter_is_found_whatever_the_case_of_its_title():
    assert shots_with(shots(np.array([1.0, 2.0])), "X", "2").tolist() == [False, True]
