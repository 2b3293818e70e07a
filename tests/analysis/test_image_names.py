"""An image's name serves wherever its number does, from every kind of results."""

import json
from pathlib import Path

import numpy as np
import pytest

from analysis_scenes import Qubits, histories, write_detections
from lab_scene import header, small_array
from mikado import Calibration, MikadoError
from mikado.analysis import bit_strings, collect_results, fidelity, open_results, scan
from mikado.contract.wire import Result
from mikado.recording import Recorder

NAMES = ["load", "sorted", "state", "final"]
ATOMS = np.random.default_rng(0).random((60, 4, 20)) < 0.6
WHOLE_SHOT = Calibration.load(Path(__file__).parents[1] / "fixtures" / "calibration-v3-shot.toml")


def published(names=NAMES, first=0, **fields):
    calibration = small_array()
    return [
        header(4 * shot + image + 1, calibration, atoms, shot=shot, image=image, image_name=name, **fields)
        for shot in range(first, first + len(ATOMS))
        for image, (name, atoms) in enumerate(zip(names, ATOMS[shot - first], strict=True))
    ]


def probability(data, **arguments):
    return float(scan(data, **arguments).data["probability"])


@pytest.mark.parametrize("source", ["run.sqlite", "export.csv", "export.h5", "detected.npz"])
def test_the_commands_take_names_from_every_kind_of_file(source, run):
    with Recorder("run.sqlite") as recorder:
        recorder.add_calibration(small_array().identity, small_array().to_bytes())
        for packed in published():
            recorder.add(packed, None)
    write_detections("detected.npz", ATOMS, image_names=np.array(NAMES))
    if source.startswith("export"):
        assert run("export", "run.sqlite", "-o", source)[0] == 0
    assert open_results(source)["image_name"].values.tolist() == NAMES

    (point,) = json.loads(run("scan", source, "--event", "state", "--given", "load & final", "--json")[1])[
        "points"
    ]
    assert point["probability"]["value"] == pytest.approx(ATOMS[:, 2][ATOMS[:, 0] & ATOMS[:, 3]].mean())
    for by_name, by_number in (
        ("scan --images load,final --filled sorted-state:3", "scan --images 0,3 --filled 1-2:3"),
        ("bitstrings --image state --sites 0-2", "bitstrings --image 2 --sites 0-2"),
        ("outcomes --state state --survived final -o a.csv", "outcomes --state 2 --survived 3 -o a.csv"),
    ):
        answer = run(*by_name.split(), source)
        assert answer[0] == 0 and answer == run(*by_number.split(), source)
    status, _, complaint = run("scan", source, "--event", "stat")
    assert status and "2 (state)" in complaint


def test_results_in_memory_have_the_names_that_they_carry_or_are_given():
    carried = collect_results([Result.from_bytes(packed) for packed in published()])
    for data in carried, collect_results(ATOMS, names=",".join(NAMES)):
        assert probability(data, event="~state") == pytest.approx(1 - ATOMS[:, 2].mean())


def test_a_name_that_has_meant_two_images_means_none():
    swapped = published(["load", "state", "sorted", "final"], first=len(ATOMS))
    data = collect_results([Result.from_bytes(packed) for packed in published() + swapped])
    assert data["image_name"].values.tolist() == ["load", "", "", "final"]
    assert "disagree on the images' names" in data.attrs["warnings"][0]
    with pytest.raises(MikadoError, match="no image is called 'state'"):
        scan(data, event="state")


def test_joined_files_keep_their_images_names(tmp_path):
    files = [
        write_detections(tmp_path / f"{k}.npz", ATOMS[:, k : k + 2], image_names=np.array(NAMES[k : k + 2]))
        for k in (0, 2)
    ]
    data = open_results(files, join="images")
    assert probability(data, event="final", given="load") == pytest.approx(ATOMS[:, 3][ATOMS[:, 0]].mean())


def test_a_background_image_is_no_default():
    atoms = histories(np.random.default_rng(0), 200, 20, 0.5, 0.98, 0.98, 0.98, 0)
    data = collect_results(atoms, calibration=WHOLE_SHOT)
    assert data["image_name"].values[-1] == "empty"
    assert fidelity(data).to_dict()["images"] == [0, 1, 2, 3]
    assert bit_strings(data, [0]).to_dict() == bit_strings(data, [0], image="state_again").to_dict()


def test_rates_follow_an_images_name_into_a_run_that_numbers_it_otherwise(tmp_path):
    lab = Qubits()
    lab.write(tmp_path / "bright.npz", np.ones((1500, len(lab.target)), bool))
    data = open_results(tmp_path / "bright.npz").assign_coords(image_name=("image", NAMES))
    rates = fidelity(data, ["sorted-final"])
    assert rates.to_dict()["by_image"]["2"]["name"] == "state" and "2 state" in str(rates)
    assert [tick.get_text() for tick in rates.plot().axes[0].get_xticklabels()] == NAMES[1:]

    shorter = data.isel(image=[1, 2, 3]).assign_coords(image=[0, 1, 2])
    event = {"event": "state", "given": "sorted & final"}
    assert probability(shorter, correct=rates, **event) == probability(data, correct=rates, **event)
    survival = [scan(each, images=["sorted", "final"], correct=rates).data for each in (shorter, data)]
    assert survival[0]["survival"] == survival[1]["survival"]
    renamed = data.assign_coords(image_name=("image", ["load", "sorted", "other", "final"]))
    with pytest.raises(MikadoError, match="not on image other"):
        scan(renamed, event="other", correct=rates)

    by_hand = {"by_image": {"state": {"false_positive": 0.1, "false_negative": 0.2}}}
    read = probability(data, event="state")
    assert probability(data, event="state", correct=by_hand) == pytest.approx((read - 0.1) / 0.7)
