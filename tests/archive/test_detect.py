"""`mikado detect`: its outputs, and what it does with bad input."""

import csv
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from lab_scene import deep_traps
from mikado import Calibration, Detector, read_frames
from mikado.analysis import open_results
from mikado.contract.wire import pack
from mikado.recording import Recorder
from mikado_server.archive import workers
from processes import mikado

FIXTURES = Path(__file__).parent.parent / "fixtures"


def load(path):
    """An .npz or HDF5 output as a dictionary of lists."""
    if str(path).endswith(".npz"):
        with np.load(path) as saved:
            return {name: values.tolist() for name, values in saved.items()}
    with h5py.File(path) as file:
        datasets = {name: d.asstr() if d.dtype == object else d for name, d in file.items()}
        return dict(file.attrs) | {name: dataset[()].tolist() for name, dataset in datasets.items()}


def lines(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def mixed(run, scene):
    """Two good files around a broken one. The second has NaN in its middle frame."""
    os.mkdir("shots")
    np.save("shots/run2.npy", scene.frames[:2])
    Path("shots/run3.tif").write_bytes(b"II*\0 and no more")
    np.save("shots/run10.npy", scene.frames[2:5] * np.array([1, np.nan, 1])[:, None, None])
    return [os.path.join("shots", name) for name in ("run2.npy", "run3.tif", "run10.npy")]


@pytest.mark.parametrize("method", ["mikado", "binning"])
def test_the_output_holds_what_the_detector_says(run, scene, method):
    np.save("a.npy", scene.frames[:20])
    assert run("detect", "a.npy", "-c", scene.path, "-o", "out.npz", "--method", method).status == 0
    found, results = load("out.npz"), list(map(Detector(scene.calibration, method).detect, scene.frames[:20]))
    for name in "occupied", "brightness", "probability", "shift", "threshold", "misfit":
        assert np.array_equal(found[name], [getattr(result, name) for result in results]), name
    assert np.array_equal(found["occupied"], scene.occupied[:20])
    assert (found["calibration"], found["method"]) == (scene.calibration.identity, method)
    assert np.array_equal(found["sites"], scene.calibration.sites)
    assert sorted(os.listdir()) == ["a.npy", "out.npz"]


@pytest.mark.parametrize("output", ["out.npz", "out.h5"])
def test_failures_are_listed_and_have_no_row_among_the_arrays(run, scene, mixed, output):
    ended, found = run("detect", "shots", "-c", scene.path, "-o", output), load(output)
    assert ended.status == 3
    assert "run3.tif" in ended.err and f"frame 1 of {mixed[2]}" in ended.err
    assert found["file"] == [mixed[0], mixed[0], mixed[2], mixed[2]]
    assert (found["frame"], found["shot"]) == ([0, 1, 0, 2], [0, 1, 2, 4])
    assert np.array_equal(found["occupied"], scene.occupied[[0, 1, 2, 4]])
    assert (found["failed_file"], found["failed_frame"]) == ([mixed[2], mixed[1]], [1, -1])
    assert "NaN" in found["failed_reason"][0] and "run3.tif" in found["failed_reason"][1]


def test_a_failure_in_csv_is_nan_not_zero(run, scene, mixed):
    assert run("detect", "shots", "-c", scene.path, "-o", "out.csv").status == 3
    rows = lines("out.csv")
    assert [row["status"] for row in rows] == ["ok", "ok", "ok", "failed", "ok", "unreadable"]
    assert [(row["file"], row["frame"]) for row in rows[3:]] == [
        (mixed[2], "1"),
        (mixed[2], "2"),
        (mixed[1], ""),
    ]
    cells = np.array([[float(row[f"occupied_{site}"]) for site in range(12)] for row in rows])
    assert np.array_equal(cells[[0, 1, 2, 4]], scene.occupied[[0, 1, 2, 4]])
    assert np.isnan(cells[[3, 5]]).all() and rows[3]["atoms"] == "nan"


def test_flags_reach_the_output_and_the_screen(run, scene):
    frames = scene.frames[:3].copy()
    frames[1] = np.roll(frames[1], (3, 3), (0, 1))
    np.save("a.npy", frames)
    assert "1 frame flagged poor_fit" in run("detect", "a.npy", "-c", scene.path, "-o", "out.h5").err
    found = load("out.h5")
    assert ["poor_fit" in flags for flags in found["flags"]] == [False, True, False]
    assert np.argmax(found["misfit"]) == 1


def test_an_unreadable_file_keeps_its_place_in_a_shot_that_spans_files(run, scene):
    for k in range(6):
        np.save(f"{k}.npy", scene.frames[k])
    Path("2.npy").write_bytes(b"")
    run("detect", "*.npy", "-c", scene.path, "-o", "out.npz", "--images-per-shot", 2, "--image", 1)
    found = load("out.npz")
    assert (found["file"], found["shot"]) == (["1.npy", "3.npy", "5.npy"], [0, 1, 2])


def test_a_recording_keeps_its_labels_and_they_stay_text_in_csv(run, scene):
    with Recorder("=day.sqlite", frame_bytes=2**20) as recorder:
        for frame, shot in zip(scene.frames, ["=1+1", "007", 8], strict=False):
            recorder.add(pack({"v": 1, "status": "ok", "shot": shot, "image": 1}), frame)
    for output in "out.csv", "out.h5":
        run("detect", "=day.sqlite", "-c", scene.path, "-o", output, "--values", "probability")
    rows = lines("out.csv")
    assert [(row["file"], row["shot"]) for row in rows] == [
        ("'=day.sqlite", s) for s in ("'=1+1", "'007", "8")
    ]
    assert [float(row["probability_3"]) > 0.5 for row in rows] == scene.occupied[:3, 3].tolist()
    assert (load("out.h5")["shot"], load("out.h5")["image"]) == (["=1+1", "007", "8"], [1, 1, 1])


@pytest.mark.parametrize("output", ["out.npz", "out.h5", "out.csv"])
def test_each_sites_number_of_atoms_reaches_the_data_set(run, output):
    deep_traps().save("deep.npz")
    run("simulate", "-c", "deep.npz", "-n", 10, "--seed", 1, "-o", "frames.npz")
    assert run("detect", "frames.npz", "-c", "deep.npz", "-o", output, "--values", "occupation").status == 0
    data = open_results(output).isel(image=0)
    with np.load("frames.npz") as truth:
        assert data["occupation"].max() == 3
        assert np.mean(data["occupation"].values == truth["occupation"]) > 0.98
        np.testing.assert_array_equal(data["atoms"], truth["occupied"].sum(1))


@pytest.mark.parametrize("output", ["out.npz", "out.h5", "out.csv"])
def test_frames_that_a_recording_dropped_are_named_here_and_by_the_analysis(run, scene, output):
    with Recorder("day.sqlite", frame_bytes=2**20, queue_bytes=2**16) as recorder:
        for shot, padding in enumerate([0, 2**16, 0]):  # the second does not fit into the queue
            result = {"status": "ok", "shot": shot, "image": 0, "padding": bytes(padding)}
            recorder.add(pack(result), scene.frames[shot])
    assert "lacks 1 frame" in run("detect", "day.sqlite", "-c", scene.path, "-o", output).err
    assert "1 results were not recorded" in open_results(output).warnings[0]


def test_a_second_run_passes_over_the_calibration_and_outputs_in_the_folder(run, scene):
    np.save("a.npy", scene.frames[:2])
    shutil.copy(scene.path, "cal.npz")
    for output in "out.csv", "out.h5", "out.npz", "out.npz":
        ended = run("detect", ".", "-c", "cal.npz", "-o", output)
        assert ended.status == 0
    assert "passed over 4 files" in ended.err
    assert load("out.npz")["frame"] == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.npy -o out.npz", "does not exist"),
        ("small.npy -o out.npz", "shape 5 x 6, but the calibration is for 30 x 36"),
        ("nan.npy -o out.npz", "frame 0 of nan.npy"),
        ("two.npz -o out.npz", "Pick one with --key"),
        ("two.npz --key dark -o two.npz", "one of the files to read"),
        ("good.npy -o cal.npz", "is the calibration"),
        ("good.npy -o out.xlsx", "ends in .npz, .h5 or .csv"),
        ("good.npy -o nowhere/out.npz", "existing, writable folder"),
        ("good.npy -o out.npz --method magic", "magic"),
        ("good.npy -o out.npz --workers 0", "--workers is 0"),
        ("good.npy -o out.npz --image 1", "--images-per-shot"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, scene, arguments, cause):
    shutil.copy(scene.path, "cal.npz")
    np.save("good.npy", scene.frames[:2])
    np.save("small.npy", np.ones((2, 5, 6)))
    np.save("nan.npy", scene.frames[:2] * np.nan)
    np.savez("two.npz", frames=scene.frames[:2], dark=scene.frames[:1])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ended = run("detect", "-c", "cal.npz", *arguments.split())
    assert (ended.status, ended.out, ended.err.count("\n")) == (1, "", 1)
    assert cause in ended.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("output", ["out.h5", "out.npz"])
def test_a_full_disk_gets_one_line_and_keeps_the_finished_work(run, scene, output):
    resource = pytest.importorskip("resource")
    np.save("a.npy", scene.frames)
    command, limits = (
        ["detect", "a.npy", "-c", scene.path, "-o", output],
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    Detector(scene.calibration)  # fills the caches while there is room
    room_for_a_block = 250_000, limits[1]
    ended = mikado(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, room_for_a_block))
    assert (ended.returncode, ended.stderr.count("\n")) == (1, 1), ended.stderr
    assert f"cannot write {output}" in ended.stderr and not Path(output).exists()
    assert "(2,200 from an earlier run)" in run(*command).out


def test_workers_start_only_for_work_that_pays_for_them(monkeypatch):
    monkeypatch.setattr(workers, "_affordable", lambda: 2)
    for seconds, elsewhere in (0.5, False), (600, True):
        crew = workers.Workers()
        crew.expect(seconds, tasks=2)
        try:
            assert (os.getpid() not in list(crew.map(os.getpid, [(), ()], 2))) == elsewhere
        finally:
            crew.close("")


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".csv"])
def test_outputs_keep_all_that_version_1_has(run, suffix):
    """The fixtures are the results of these commands on simulation-v1.npz."""
    shutil.copy(FIXTURES / "simulation-v1.npz", "frames.npz")
    Path("broken.npy").write_bytes(b"")
    with np.load("frames.npz") as simulated:
        truth, sites = simulated["occupied"], simulated["sites"]
        assert simulated["mikado_simulation"] == 1
    Calibration.from_dict(
        {
            "camera": {"shape": [12, 20], "offset": 100.0, "gain": 1.0, "read_noise": 1.0},
            "sites": {"positions": sites.tolist()},
            "psf": {"kind": "gaussian", "hwhm": 1.0},
            "signal": {"brightness": 500.0},
        }
    ).save("cal.npz")
    assert len(read_frames("frames.npz")) == len(truth)
    run("detect", "frames.npz", "broken.npy", "-c", "cal.npz", "-o", f"out{suffix}")
    if suffix == ".csv":
        old, new = (
            {key: [row[key] for row in rows] for key in rows[0]}
            for rows in map(lines, [FIXTURES / "detections-v1.csv", "out.csv"])
        )
        assert list(old) == list(new)
        kept = "file", "frame", "shot", "image", "status", "mikado_detections", "atoms", "occupied_1"
    else:
        old, new = load(FIXTURES / f"detections-v1{suffix}"), load(f"out{suffix}")
        assert all(np.shape(new[name]) == np.shape(values) for name, values in old.items())
        assert old["occupied"] == new["occupation"] == truth.tolist()
        assert (old["mikado_detections"], new["mikado_detections"]) == (1, 2)
        kept = (
            "file",
            "frame",
            "shot",
            "image",
            "occupied",
            "failed_file",
            "failed_frame",
        )
    assert [old[name] for name in kept] == [new[name] for name in kept]
