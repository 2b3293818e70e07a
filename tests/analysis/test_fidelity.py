import csv

import numpy as np
import pytest

from analysis_scenes import dataset, histories, misread
from mikado import MikadoError
from mikado.analysis import fidelity, scan


def near(rates, name, truth):
    value, low, high = (float(rates[name + end]) for end in ("", "_low", "_high"))
    return abs(value - truth) < 2 * (high - low) < truth / 2


def repeated(images=3, shots=2000):
    rng = np.random.default_rng(0)
    return misread(rng, histories(rng, shots, 50, 0.5, *[0.95] * (images - 1)), 0.01, 0.03)


def hopping_cloud(rng, shots, side, images=4):
    """In each step 3 % of the atoms are lost, and 5 % move to sites that were empty."""
    atoms = [rng.random((shots, side * side)) < 0.3]
    for _ in range(images - 1):
        fate, after = rng.random(atoms[-1].shape), []
        for before, draw in zip(atoms[-1], fate, strict=True):
            after.append(before & (draw > 0.08))
            after[-1][rng.choice(np.flatnonzero(~before), np.sum(before & (draw < 0.05)), False)] = True
        atoms.append(np.array(after))
    return np.stack(atoms, 1)


@pytest.mark.parametrize("images", [3, 6])
def test_repeated_images_give_both_errors_and_the_loss(images):
    report = fidelity(dataset(repeated(images)))
    truth = {"false_positive": 0.01, "false_negative": 0.03, "loss": 0.05}
    assert all(near(report.data, name, value) for name, value in truth.items())
    assert report.warnings == () and report.data["hopping_high"] < 0.003


def test_two_images_say_what_they_assume_and_span_the_truth():
    report = fidelity(dataset(repeated(2)))
    assert near(report.data, "loss", 0.05) and near(report.data, "error_rate", 0.02)
    assert report.data["false_positive_low"] < 0.01 and report.data["false_negative_high"] > 0.03
    assert "Two images determine only" in str(report)


def test_masked_images_count_for_nothing():
    readings = repeated().astype(float)
    whole = fidelity(dataset(readings[:1500])).data
    readings[1500:, 1] = np.nan
    masked = fidelity(dataset(readings)).data
    assert [masked[name] for name in ("loss", "loss_high")] == [whole["loss"], whole["loss_high"]]


def test_hopping_is_told_from_loss_and_from_errors():
    rng = np.random.default_rng(1)
    rates = fidelity(dataset(misread(rng, hopping_cloud(rng, 400, 24), 0.01, 0.02), 24)).data
    truth = {"false_positive": 0.01, "false_negative": 0.02, "loss": 0.03, "hopping": 0.05}
    assert all(near(rates, name, value) for name, value in truth.items())


def test_a_lattice_whose_phase_moves_between_images_is_renumbered():
    rng, side = np.random.default_rng(2), 20
    atoms = hopping_cloud(rng, 300, side + 6).reshape(300, 4, side + 6, side + 6)
    moved = np.cumsum(rng.uniform(-0.6, 0.6, (300, 4, 2)), 1)  # in steps, of which the detector sees a part
    steps = np.rint(moved).astype(int)
    seen = [
        np.roll(atoms[shot, image], steps[shot, image], (0, 1))[3:-3, 3:-3]
        for shot, image in np.ndindex(300, 4)
    ]
    data = dataset(misread(rng, np.reshape(seen, (300, 4, -1)), 0.01, 0.02), side)
    assert fidelity(data).data["hopping"] > 0.15
    data["shift"] = ("shot", "image", "axis"), 5 * (moved - steps)
    rates = fidelity(data).data
    assert near(rates, "hopping", 0.05) and rates["loss"] == pytest.approx(0.03, abs=0.006)
    assert scan(data).data["survival"] == pytest.approx(0.88, abs=0.01)


def test_an_experiment_between_two_images_is_noticed():
    rng = np.random.default_rng(3)
    data = dataset(misread(rng, histories(rng, 300, 50, 0.5, 0.5, 0.98, 0.98), 0.01, 0.01))
    assert "steps between images differ" in fidelity(data).warnings[0]
    assert fidelity(data, [1, 2, 3]).warnings == ()


def test_unrelated_images_are_noticed():
    report = fidelity(dataset(np.random.default_rng(4).random((300, 3, 20)) < 0.5))
    assert any("hardly agree" in warning for warning in report.warnings)


@pytest.mark.parametrize("filled", [False, True])
def test_sites_that_never_change_leave_the_other_error_unknown(filled):
    found = fidelity(dataset(np.full((50, 3, 4), filled))).to_dict()
    seen, unseen = ("false_positive", "false_negative")[:: -1 if filled else 1]
    assert found[seen]["value"] == 0 < found[seen]["high"] and found[unseen]["value"] is None


@pytest.mark.parametrize(
    ("images", "options", "words"),
    [
        ([0], {}, "at least two"),
        ([2, 0], {}, "follow"),
        ([2, 3], {}, "no image 3"),
        ([0, 1], {"hopping": True}, "three"),
    ],
)
def test_unsuitable_images_are_refused(images, options, words):
    with pytest.raises(MikadoError, match=words):
        fidelity(dataset(repeated(shots=5)), images, **options)


def test_the_table_starts_with_the_whole_array(tmp_path):
    report = fidelity(dataset(repeated(shots=100)))
    report.save(tmp_path / "rates.csv")
    with (tmp_path / "rates.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["site"] for row in rows[:3]] == ["all", "0", "1"]
    assert [float(row["loss"]) for row in rows] == [report.data["loss"], *report.data["site_loss"].values]
