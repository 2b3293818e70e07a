"""An analysis finds the globals of the shot files that `mikado detect` read, wherever the results lie."""

import shutil
from pathlib import Path

import h5py
import pytest

from mikado import MikadoError
from mikado.analysis import open_results


def save_shots(folder, scene, detunings):
    folder.mkdir(parents=True)
    for shot, detuning in enumerate(detunings):
        with h5py.File(folder / f"{shot}.h5", "w") as file:
            file.create_group("globals").attrs["detuning"] = detuning
            file["images/side/atoms/first"] = scene.frames[shot]


@pytest.fixture
def detect(run, scene, tmp_path, monkeypatch):
    def in_the_lab(output):
        save_shots(tmp_path / "lab" / "shots", scene, [1.5, 2.5])
        output.parent.mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / "lab")
        ended = run("detect", "shots", "-c", scene.path, "-o", output)
        assert ended.status == 0, ended.err
        monkeypatch.chdir(tmp_path)
        return output

    return in_the_lab


def detunings(results):
    return open_results(results)["detuning"].values.tolist()


@pytest.mark.parametrize("name", ["out.npz", "out.h5", "out.csv"])
def test_the_files_may_lie_elsewhere(detect, scene, tmp_path, monkeypatch, name):
    results = detect(tmp_path / "desk" / name)
    save_shots(tmp_path / "tomorrow" / "shots", scene, [8, 9])
    monkeypatch.chdir(tmp_path / "tomorrow")
    assert detunings(results) == [1.5, 2.5]


def test_a_later_run_in_the_old_place_is_not_taken_for_the_one_that_moved(detect, scene, tmp_path):
    detect(tmp_path / "lab" / "results" / "out.npz")
    shutil.copytree("lab", "archive")
    results = Path("archive/results/out.npz")
    assert detunings(results) == [1.5, 2.5]
    shutil.rmtree("lab")
    assert detunings(results) == [1.5, 2.5]
    save_shots(Path("lab/shots"), scene, [8, 9])
    with pytest.raises(MikadoError, match=r"could be .* Give its folder as --parameters"):
        detunings(results)
