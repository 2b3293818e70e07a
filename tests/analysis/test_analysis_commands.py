"""From frames to a fitted curve, through files and through a real service."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from analysis_scenes import histories, write_detections
from doc_examples import python_blocks
from lab_scene import small_array
from mikado import Calibration, Detector, Simulator
from mikado.analysis import fidelity, open_results, scan
from mikado.analysis.scans.curves import lorentzian
from processes import MIKADO, PATIENCE, Service

DIM = Calibration.from_dict(
    {
        "camera": {"shape": [64, 64], "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
        "lattice": {"origin": [5.0, 5.0], "vectors": [[6.0, 0.0], [0.0, 6.0]], "shape": [10, 10]},
        "psf": {"kind": "gaussian", "hwhm": 1.3},
        "signal": {"brightness": 20.0},
    }
)
X = np.tile(np.linspace(-3, 3, 13), 30)


@pytest.fixture
def run(run, tmp_path):
    """In a folder that holds a scan."""
    rng = np.random.default_rng(0)
    survival = 0.98 * lorentzian(X[:, None], np.linspace(-0.5, 0.5, 8), 1.5, -0.9, 1)
    write_detections("out.npz", histories(rng, len(X), 8, 0.6, survival))
    write_detections("repeats.npz", histories(rng, 500, 8, 0.6, 0.98, 0.98))
    (tmp_path / "scan.csv").write_text("shot,detuning\n" + "".join(f"{n},{x}\n" for n, x in enumerate(X)))
    return run


SCAN = "scan", "out.npz", "--parameters", "scan.csv", "--by", "detuning"


def test_the_rates_of_one_command_correct_the_fit_of_the_next(run, tmp_path):
    assert run("fidelity", "repeats.npz", "-o", "rates.json", "-o", "rates.png")[0] == 0
    status, out, _ = run(*SCAN, "--correct", "rates.json", "--fit", "lorentzian", "--json", "-o", "scan.pdf")
    found = json.loads(out)
    assert status == 0 and [point["detuning"] for point in found["points"]] == X[:13].tolist()
    assert found["fit"]["centre"]["value"] == pytest.approx(0, abs=0.08) and found["corrected"]
    assert (tmp_path / "rates.png").read_bytes()[:4] == b"\x89PNG" and (tmp_path / "scan.pdf").exists()


def test_fits_by_site_with_the_users_model_give_a_table_and_a_map(run, tmp_path):
    (tmp_path / "model.py").write_text(
        "def dip(x, at=0.1):\n    return 0.98 - 0.88 / (1 + (x - at) ** 2 / 0.56)"
    )
    outputs = "--fit-output", "fits.json", "--fit-output", "fits.svg"
    assert run(*SCAN, "--by-site", "--sites", "0-7/7", "--fit", "model.py:dip", *outputs)[0] == 0
    fits = json.loads((tmp_path / "fits.json").read_text())["fits"]
    assert [(fit["site"], round(2 * fit["at"]["value"])) for fit in fits] == [(0, -1), (7, 1)]
    assert "site" in (tmp_path / "fits.svg").read_text("utf-8")


def test_a_bad_fit_fails_a_strict_script(run):
    status, _, complaint = run(*SCAN, "--fit", "exponential", "--strict")
    assert status == 3 and "the fit is bad" in complaint


def test_the_many_body_commands_select_shots(run):
    chosen = "out.npz", "--parameters", "scan.csv", "--where", "detuning=-1..1", "--json"
    strings = json.loads(run("bitstrings", *chosen, "--sites", "0,1", "--image", 0, "--filled", "0:0")[1])
    assert {point["bits"] for point in strings["points"]} == {"10", "11"}
    assert json.loads(run("correlation", *chosen, "--reach", 2)[1])["shots"] == 150
    assert sum(point["sites"] for point in json.loads(run("profile", *chosen)[1])["points"]) == 8


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["-o", "scan.csv"], "another name"),
        (["-o", "scan.xlsx"], "ends in one of"),
        (["--sites", "3-1"], "like 0,3,10-19"),
        (["--where", "detuning=9"], "no shot has"),
        (["--correct", "scan.csv"], "not JSON"),
        (["--fit", "absent.py:f"], "cannot run"),
    ],
)
def test_mistakes_take_one_line_and_lose_nothing(run, tmp_path, more, words):
    status, out, complaint = run(*SCAN, *more)
    assert (status, out, complaint.count("\n")) == (1, "", 1) and words in complaint
    assert (tmp_path / "scan.csv").read_text().startswith("shot,detuning")


def test_a_name_that_the_pipe_cannot_encode_is_escaped(run, tmp_path):
    (tmp_path / "scan.csv").write_text("shot,δ\n0,1\n", "utf-8")
    done = subprocess.run(
        [*MIKADO, *SCAN[:-1], "δ"], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0 and rb"\u03b4" in done.stdout


def test_the_manuals_examples_run(run):
    names = {}
    for block in python_blocks("analysis.md"):
        exec(block, names)
    assert names["result"].fit.data["centre"] == pytest.approx(0, abs=0.08)


def detected(path, atoms):
    simulator, detector = Simulator(DIM, seed=len(atoms)), Detector(DIM)
    results = [detector.detect(simulator.frame(each).pixels) for each in atoms.reshape(-1, 100)]
    names = "occupied", "brightness", "probability", "threshold"
    columns = {name: np.array([getattr(each, name) for each in results]) for name in names}
    return open_results(
        write_detections(path, columns.pop("occupied").reshape(atoms.shape), DIM.sites, **columns)
    )


def test_the_correction_is_unbiased_where_the_detectors_prior_has_moved(tmp_path):
    rng = np.random.default_rng(1)
    rates = fidelity(detected(tmp_path / "repeats.npz", histories(rng, 700, 100, 0.5, 0.98, 0.98)))
    data = detected(tmp_path / "gone.npz", histories(rng, 900, 100, 0.5, 0.98 * 0.02))
    assert rates.data["false_positive"] > 0.02
    assert scan(data, correct=rates).data["survival"] == pytest.approx(0.02, abs=0.004)
    plain = {name: rates.to_dict()[name] for name in ("false_positive", "false_negative", "loss")}
    assert "every filling" in scan(data, correct=plain).warnings[0]


def test_a_recording_and_its_exports_keep_each_shots_parameters(run, tmp_path):
    small_array().save("cal.npz")
    simulator, sent = Simulator(small_array(), loss=0.3), []
    with Service(tmp_path / "cal.npz", "--record", tmp_path / "run.sqlite") as service:
        publisher, results, control = service.publisher(), service.subscriber(), service.controller()
        for number, label in enumerate([0, 1, 2, 0, 1, 2]):
            sent.append(frames := simulator.shot(2))
            publisher.send(frames[0].pixels, label, 0, parameters={"x": number, "state": "=up"})
            publisher.send(frames[1].pixels, label, 1)
            control.annotate(results.wait_for(label, 1, timeout=PATIENCE), {"late": number / 4})
        publisher.send(np.zeros((3, 3)), 3, 0)
        with pytest.raises(Exception, match="refused"):
            results.wait_for(3, 0, timeout=PATIENCE)
    for name in "run.sqlite", "run.h5", "run.csv":
        assert name == "run.sqlite" or run("export", "run.sqlite", "-o", name)[0] == 0
        data = open_results(name)
        assert data["status"].values[-1].tolist() == ["failed", "missing"]
        np.testing.assert_array_equal(data["occupied"][:6], [[f.occupied for f in shot] for shot in sent])
        np.testing.assert_array_equal(data["x"], [*range(6), np.nan])
        np.testing.assert_array_equal(4 * data["late"], data["x"])
        assert data["scan"].values.tolist() == [0, 0, 0, 1, 1, 1, 1] and data["state"].values[0] == "=up"
    assert re.search("2 scans are pooled.*--where scan=1", run("scan", "run.sqlite", "--by", "x")[2])


def test_the_package_loads_no_heavy_library_until_it_is_used():
    code = "import sys, mikado.analysis; print({'xarray', 'pandas', 'scipy', 'lmfit'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
