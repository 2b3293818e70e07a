"""Shots of a long, a short and a long image: each one's error rates, corrected curves, and the outcomes."""

import csv
import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest

from analysis_scenes import Qubits, covers, dataset, histories, misread, write_detections
from doc_examples import code_blocks
from mikado import FrameError, MikadoError, read_frames
from mikado.analysis import fidelity, open_results, save_outcomes, scan
from mikado.analysis.error_rates.measurement import measure

FIXTURES = Path(__file__).parent.parent / "fixtures"
FALSE, MISSED = np.array([[0.003], [0.04], [0.003]]), np.array([[0.004], [0.08], [0.004]])
TIMES = np.tile(np.linspace(0, 2, 17), 150)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A folder with a run in which every atom is bright, its rates, a Rabi curve and a parity."""
    folder, lab = tmp_path_factory.mktemp("qubits"), Qubits()
    size = len(lab.target)
    lab.truth, lab.read = lab.write(folder / "bright.npz", np.ones((4000, size), bool))
    lab.rates = fidelity(open_results(folder / "bright.npz"))
    lab.rates.save(folder / "rates.json")
    lab.write(folder / "rabi.npz", lab.rng.random((len(TIMES), size)) < np.sin(np.pi * TIMES[:, None]) ** 2)
    first = lab.rng.random((len(TIMES), size // 2)) < 0.5
    odd = lab.rng.random(first.shape) > (1 + 0.9 * np.cos(2 * np.pi * TIMES[:, None])) / 2
    lab.write(folder / "bell.npz", np.stack([first, first ^ odd], 2).reshape(-1, size))
    (folder / "times.csv").write_text("shot,time\n" + "".join(f"{n},{t}\n" for n, t in enumerate(TIMES)))
    np.savetxt(folder / "pairs.csv", lab.pairs, "%d", ",")
    lab.folder = folder
    return lab


def test_the_sorting_is_left_out_and_the_short_image_has_its_own_rates(lab):
    found, (warning,) = lab.rates.to_dict(), lab.rates.warnings
    assert "rearranged from image 0 to image 1" in warning and found["rearranged"] == [
        {"before": 0, "step": 1}
    ]
    assert list(found["by_image"]) == ["1", "2", "3"] and found["mikado_fidelity"] == 2
    for image, rates in found["by_image"].items():
        read, truth = lab.read[:, int(image)], lab.truth[:, int(image)]
        assert rates["false_positive"]["value"] == pytest.approx(read[~truth].mean(), abs=0.001)
        assert rates["false_negative"]["value"] == pytest.approx(1 - read[truth].mean(), abs=0.001)
    assert [step["loss"]["value"] for step in found["steps"]] == pytest.approx([lab.loss, 0], abs=0.003)
    assert "image 2" in str(lab.rates) and lab.rates.plot().axes[0].get_xlabel() == "image"


def test_the_manuals_commands_give_a_full_rabi_curve_and_the_parity(lab, run, monkeypatch):
    monkeypatch.chdir(lab.folder)
    (block,) = [each for each in code_blocks("analysis.md", "sh") if "bell.npz" in each]
    for line in block.replace("\\\n", " ").splitlines():
        assert run(*shlex.split(line, comments=True)[1:])[0] == 0, line
    rabi, parity = (json.loads(Path(name).read_text()) for name in ("rabi.json", "parity.json"))
    for point in rabi["points"]:
        figure = point["probability"]
        assert (
            abs(figure["value"] - np.sin(np.pi * point["time"]) ** 2)
            < 2 * (figure["high"] - figure["low"])
            < 0.1
        )
    assert rabi["fit"]["amplitude"]["value"] == pytest.approx(0.5, abs=0.01) and rabi["warnings"] == []
    assert parity["fit"]["amplitude"]["value"] == pytest.approx(0.45, abs=0.025)


def test_survival_between_unlike_images_is_freed_of_their_own_errors_and_loss(lab):
    data = open_results(lab.folder / "bright.npz")
    for images in (1, 2), (2, 3), (1, 3):
        assert scan(data, images=images, correct=lab.rates).data["survival"] == pytest.approx(1, abs=0.004)
    with pytest.raises(MikadoError, match="not on image 0"):
        scan(data, correct=lab.rates)


def test_a_state_image_gives_no_rates_unless_every_atom_is_bright(lab):
    with pytest.raises(MikadoError, match="every atom bright"):
        fidelity(open_results(lab.folder / "rabi.npz"), [1, 2, 3])


def test_the_rates_of_each_image_cover_where_the_loss_fluctuates():
    rng, hits = np.random.default_rng(1), []
    for _ in range(40):
        atoms = histories(rng, 150, 60, 0.6, rng.uniform(0.9, 1, (150, 1)), 0.98)
        rates = measure(dataset(misread(rng, atoms, FALSE, MISSED)), None, None, by_site=False).data
        truths = {
            "image_false_positive": FALSE[:, 0],
            "image_false_negative": MISSED[:, 0],
            "step_loss": [0.05, 0.02],
        }
        hits += [np.concatenate([covers(rates, name, truth) for name, truth in truths.items()])]
    assert np.mean(hits) == pytest.approx(0.683, abs=0.08)


def test_each_site_of_a_state_image_is_corrected_by_its_own_rates():
    rng, missed = np.random.default_rng(2), MISSED * [0.3, 1, 2.5, 1]
    rates = fidelity(dataset(misread(rng, histories(rng, 20_000, 4, 0.6, 0.97, 0.99), FALSE, missed)))
    atoms = histories(rng, 20_000, 4, 0.6, 0.97, 0.99)
    atoms[:, 1] &= rng.random((20_000, 4)) < 0.8
    data = dataset(misread(rng, atoms, FALSE, missed))
    found = scan(data, event="image1", given="image0 & image2", curves="site", correct=rates).data
    assert found["probability"].values == pytest.approx(0.8, abs=0.02)


def test_images_need_not_be_adjacent():
    rng = np.random.default_rng(3)
    data = dataset(misread(rng, histories(rng, 1500, 40, 0.5, *[0.95] * 4), 0.01, 0.03))
    for images in [0, 1, 4], [1, 3]:
        report = fidelity(data, images)
        assert report.data["loss"] == pytest.approx(0.05, abs=0.004) and report.warnings == ()
        assert scan(data, images=images[-2:], correct=report).data["survival"] == pytest.approx(1, abs=0.015)


def test_a_short_last_image_leaves_its_false_negatives_open():
    rng = np.random.default_rng(4)
    atoms = histories(rng, 1000, 40, 0.5, 0.98, 0.98)
    report = fidelity(dataset(misread(rng, atoms, FALSE[[0, 2, 1]], MISSED[[0, 2, 1]])))
    assert "not alike" in report.warnings[0]
    assert covers(report.data.sel(image=2), "image_false_negative", 0.08)


@pytest.mark.parametrize("loading", [0.5, 0.9])
def test_a_sorting_that_keeps_the_targets_own_atoms_is_noticed(loading):
    rng = np.random.default_rng(5)
    loaded, target = rng.random((1000, 1, 30)) < loading, np.arange(30) < 12
    atoms = np.hstack([loaded, histories(rng, 1000, 30, 0.98 * target, 0.98, 0.98)])
    assert fidelity(dataset(misread(rng, atoms, 0.01, 0.01))).to_dict()["images"] == [1, 2, 3]


def test_stored_rates_of_unlike_images_still_correct():
    data = dataset(np.array([[[1], [1], [1]], [[1], [0], [1]]]))
    found = scan(data, event="image1", correct=FIXTURES / "fidelity-v2.json").data["probability"]
    assert found == pytest.approx((0.5 - 0.04) / (1 - 0.04 - 0.08), abs=0.01)


def four_outcomes():
    """Sites that are in 1, in 0, lost and not loaded. The second shot lacks an image."""
    readings = np.array([[[1, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1]]] * 2, float)
    readings[1, 2] = np.nan
    return dataset(readings, **{"t (1/s)": [-1.5, np.nan], "gate": np.array(["=X", None], object)})


def test_outcomes_in_csv_are_words_and_users_text_stays_text(tmp_path):
    counts, _ = save_outcomes(four_outcomes(), tmp_path / "out.csv", 1, loaded="0", survived="image2")
    assert counts == {"0": 1, "1": 1, "lost": 1, "not loaded": 1, "unknown": 4}
    for path in tmp_path / "out.csv", FIXTURES / "outcomes-v1.csv":
        assert list(csv.reader(path.read_text("utf-8-sig").splitlines())) == [
            [
                "shot",
                "parameter:t (1/s)",
                "parameter:gate",
                *(f"site_{k}" for k in range(4)),
                "mikado_outcomes",
            ],
            ["0", "-1.5", "'=X", "1", "0", "lost", "not loaded", "1"],
            ["1", "", "", *["unknown"] * 4, "1"],
        ]


def test_outcomes_in_hdf5_name_their_codes(tmp_path):
    save_outcomes(four_outcomes(), tmp_path / "out.h5", "~image1", loaded=0, survived=2, sites=[3, 2, 1, 0])
    for path in tmp_path / "out.h5", FIXTURES / "outcomes-v1.h5":
        with h5py.File(path) as file:
            words = {code: word for word, code in file["outcome"].attrs.items()}
            assert [words[code] for code in file["outcome"][0]] == ["not loaded", "lost", "1", "0"]
            assert (file.attrs["mikado_outcomes"], file.attrs["state"]) == (1, "~image1")
            assert file["parameters/t (1%2Fs)"][0] == -1.5 and file["site"][:].tolist() == [3, 2, 1, 0]
            assert file["parameters/gate"].asstr()[:].tolist() == ["=X", ""]


@pytest.mark.parametrize("name", ["outcomes.csv", "outcomes.h5"])
def test_outcomes_beside_the_frames_are_not_taken_for_one(name, tmp_path):
    save_outcomes(dataset(np.random.default_rng(0).random((30, 1, 40)) < 0.1), tmp_path / name, 0)
    np.save(tmp_path / "frames.npy", np.full((3, 8, 9), 100))
    assert len(read_frames(tmp_path)) == 3
    with pytest.raises(FrameError, match="is a table of outcomes"):
        read_frames(tmp_path / name)


def test_an_image_with_a_fixed_prior_is_corrected_from_the_detectors_own_labels(tmp_path):
    """Its labels come from the pixels' likelihood, and are far better than a threshold on the brightness."""
    lab = Qubits()

    def results(name, ones):
        atoms = lab.atoms(ones)
        brightness = lab.light[:, None] * atoms + lab.noise[:, None] * lab.rng.standard_normal(atoms.shape)
        occupied = brightness > lab.light[:, None] / 2
        occupied[:, 2] = misread(lab.rng, atoms[:, 2], 0.01, 0.02)
        # The neighbours' wings raise the brightness of a full array's empty sites.
        brightness[:, 2] += 5 * atoms[:, 2].mean(1, keepdims=True)
        columns = {
            "brightness": brightness.reshape(-1, len(lab.sites)).astype(np.float32),
            "threshold": np.tile(lab.light / 2, len(ones)),
            "fixed_prior_images": np.array([2]),
        }
        write_detections(tmp_path / name, occupied, lab.sites, **columns)
        return open_results(tmp_path / name)

    size = len(lab.target)
    rates = fidelity(results("bright.npz", np.ones((4000, size), bool)))
    by_image = rates.to_dict()["by_image"]
    assert by_image["2"]["fixed_prior"] and "fixed_threshold" not in by_image["2"]
    assert "fixed_threshold" in by_image["1"]
    dark = results("dark.npz", np.zeros((2000, size), bool))
    found = scan(dark, event="image2", given="image1 & image3", correct=rates)
    assert found.data["probability"] == pytest.approx(0, abs=0.004) and not found.warnings
