import csv
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

from doc_examples import python_blocks
from lab_scene import deep_traps, header, small_array
from mikado import Calibration, read_frames
from mikado.analysis import open_results
from mikado.recording import Recorder, Recording
from mikado.recording.export import write_csv, write_hdf5
from processes import mikado

FIXTURES = Path(__file__).parents[1] / "fixtures"
LARGE, SMALL = small_array(2, 2), small_array(1, 2)
LABELS = [7, "007", "=1+1", 'a,"b"\nc', "µ-scan", 2**60, "nul\0", None]


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Eight results of one calibration, a refused frame, and one of another calibration."""
    path = tmp_path_factory.mktemp("export") / "r.sqlite"
    with Recorder(path) as recorder:
        for calibration in LARGE, SMALL:
            recorder.add_calibration(calibration.identity, calibration.to_bytes())
        for k, shot in enumerate(LABELS, 1):
            recorder.add(header(k, LARGE, [k % 2, 0, 1, 1], shot=shot))
        recorder.add(header(9, reason="@wrong shape", frame=None, image=None))
        recorder.add(header(10, SMALL, [0, 1], flags=["poor_fit", "saturated"], lost=3, late=True))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE results SET time = 1772323200 + 3600 * id")  # hourly, from 2026-03-01 01:00
    return path


def exported_rows(recording, tmp_path, *flags):
    done = mikado("export", recording, "-o", tmp_path / "out.csv", *flags)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_csv_keeps_labels_as_text_and_gives_no_number_where_there_is_no_answer(recording, tmp_path):
    rows = exported_rows(recording, tmp_path)
    shots = [row["shot"] for row in rows[:8]]
    assert shots == ["7", "'007", "'=1+1", 'a,"b"\nc', "µ-scan", f"'{2**60}", "nul\0", ""]
    sites = [[row[f"occupied_{k}"] for k in range(4)] for row in rows]
    assert (sites[0], sites[8], sites[9]) == (["1", "0", "1", "1"], ["nan"] * 4, ["0", "1", "nan", "nan"])
    assert (rows[8]["status"], rows[8]["atoms"], rows[8]["reason"]) == ("refused", "nan", "'@wrong shape")
    assert (rows[9]["flags"], rows[9]["lost"], rows[9]["late"]) == ("poor_fit saturated", "3", "1")
    assert (rows[0]["time"], rows[0]["shift_column"]) == ("2026-03-01T01:00:00.000000+00:00", "-0.5")


def test_csv_can_give_brightness_for_a_span_of_time(recording, tmp_path):
    span = "--since", "2026-03-01T02:00Z", "--until", "2026-03-01T05:00+01:00"
    rows = exported_rows(recording, tmp_path, "--values", "brightness", *span)
    assert [(row["sequence"], row["brightness_0"]) for row in rows] == [("2", "0"), ("3", "600.5")]


@pytest.mark.parametrize("buffer", [1, 2**20])
def test_hdf5_has_a_table_for_each_calibration_and_one_for_the_rest(recording, tmp_path, monkeypatch, buffer):
    monkeypatch.setattr("mikado.recording.export._BUFFER_BYTES", buffer)
    with Recording(recording) as source:
        assert write_hdf5(source, source.results(), tmp_path / "out.h5") == 10
    with h5py.File(tmp_path / "out.h5") as file:
        assert list(file["ok"]) == [LARGE.identity, SMALL.identity]
        large, small, rest = *file["ok"].values(), file["not_ok"]
        assert large["occupied"][:].tolist() == [[k % 2, 0, 1, 1] for k in range(1, 9)]
        assert list(large["shot"].asstr()[:]) == [*map(str, LABELS[:6]), "nul␀", ""]
        assert np.flatnonzero(large["shot_is_number"]).tolist() == [0, 5]
        assert (small["probability"][:].tolist(), small["shift"][:].tolist()) == (
            [[0.25, 0.75]],
            [[0.25, -0.5]],
        )
        np.testing.assert_array_equal(small["sites"], SMALL.sites)
        assert Calibration.from_bytes(small["calibration_file"][:].tobytes()) == SMALL
        assert (rest["id"][0], rest["frame"][0], rest["reason"].asstr()[0]) == (9, -1, "@wrong shape")


def test_numbers_of_atoms_reach_the_data_set_from_a_recording_and_its_exports(tmp_path):
    atoms, traps = np.array([[0, 1, 2, 3], [1, 0, 1, 1], [2, 0, 0, 0]]), deep_traps(2, 2)
    with Recorder(tmp_path / "r.sqlite") as recorder:
        recorder.add_calibration(traps.identity, traps.to_bytes())
        for sequence, row in enumerate(atoms, 1):
            recorder.add(header(sequence, traps, row))
    with Recording(tmp_path / "r.sqlite") as source:
        write_hdf5(source, source.results(), tmp_path / "all.h5")
        for quantity in "occupation", "occupied":
            write_csv(source, source.results(), tmp_path / f"{quantity}.csv", quantity)
    for name in "r.sqlite", "all.h5", "occupation.csv":
        data = open_results(tmp_path / name).isel(image=0)
        np.testing.assert_array_equal(data["occupation"], atoms)
        np.testing.assert_array_equal(data["occupied"], atoms > 0)
        np.testing.assert_array_equal(data["atoms"], [3, 3, 1])
    assert "occupation" not in open_results(tmp_path / "occupied.csv")
    with h5py.File(tmp_path / "all.h5") as file:
        assert file.attrs["mikado_export"] == 3


def test_calibrations_can_be_taken_out_again(recording, tmp_path):
    exported_rows(recording, tmp_path, "--calibrations", tmp_path / "new" / "folder")
    assert Calibration.load(tmp_path / "new" / "folder" / f"{SMALL.identity}.npz") == SMALL


def test_dropped_results_are_owned_up_to_even_when_none_is_left(tmp_path):
    with Recorder(tmp_path / "r.sqlite", queue_bytes=1) as recorder:
        recorder.add(header(1))
    done = mikado("export", tmp_path / "r.sqlite", "-o", tmp_path / "out.h5")
    assert (done.returncode, "Wrote 0 results" in done.stdout, "lacks 1 " in done.stderr) == (0, True, True)
    with h5py.File(tmp_path / "out.h5") as file:
        assert (file.attrs["dropped_results"], len(file["not_ok/id"])) == (1, 0)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["r.sqlite", "-o", "out.xlsx"], ".csv or .h5"),
        (["absent.sqlite", "-o", "out.csv"], "no such file"),
        (["cut.sqlite", "-o", "out.h5"], "cannot read cut.sqlite"),
        (["r.sqlite", "-o", "absent/out.csv"], "cannot write"),
        (["r.sqlite", "-o", "out.csv", "--since", "01/02/2026"], "is not a time"),
        (["r.sqlite", "-o", "out.csv", "--since", "2026-03-01", "--until", "2026-03-01"], "midnight"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_file(recording, tmp_path, arguments, words):
    shutil.copy(recording, tmp_path)
    (tmp_path / "cut.sqlite").write_bytes(recording.read_bytes()[:10_000])
    done = mikado("export", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n"), words in done.stderr) == (1, 1, True), done.stderr
    assert sorted(file.name for file in tmp_path.iterdir()) == ["cut.sqlite", "r.sqlite"]


@pytest.mark.parametrize("name", ["out.csv", "out.h5"])
def test_an_export_that_fills_the_disk_gets_one_line_and_leaves_no_file(tmp_path, name):
    resource = pytest.importorskip("resource", reason="the disk is filled by a limit that only Unix has")
    with Recorder(tmp_path / "r.sqlite") as recorder:
        recorder.add_calibration(SMALL.identity, SMALL.to_bytes())
        for k in range(1, 10_000):
            recorder.add(header(k, SMALL, [0, 1]))
    code = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (500_000, -1)); "
    code += "from mikado_server.cli import main; main()"
    command = [sys.executable, "-c", code, "export", "r.sqlite", "-o", name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), "free space" in done.stderr) == (1, 1, True), (
        done.stderr
    )
    assert [file.name for file in tmp_path.iterdir()] == ["r.sqlite"]


def test_a_recording_of_version_1_still_exports_as_it_did(tmp_path):
    path = shutil.copy(FIXTURES / "recording-v1.sqlite", tmp_path)
    with (FIXTURES / "export-v1.csv").open(newline="", encoding="utf-8-sig") as file:
        kept = list(csv.DictReader(file))
    assert [row["status"] for row in kept] == ["ok", "ok", "refused", "ok"]
    assert [{key: row[key] for key in kept[0]} for row in exported_rows(path, tmp_path)] == kept
    assert [frame.shot for frame in read_frames(path, key="40x48").labelled()] == [7, 7, "007"]
    assert mikado("export", path, "-o", tmp_path / "out.h5").returncode == 0
    with h5py.File(FIXTURES / "export-v1.h5") as old, h5py.File(tmp_path / "out.h5") as new:
        names = []
        old.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        assert len(names) > 40
        for name in names:
            np.testing.assert_array_equal(new[name][()], old[name][()], strict=True)


def test_the_manuals_examples_read_a_recording_and_its_export(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "recording-v1.sqlite", "results.sqlite")
    assert mikado("export", "results.sqlite", "-o", "results.h5").returncode == 0
    for block in python_blocks("reference.md", "an export", "a recording"):
        exec(block, {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("007 0 ")
