import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis_scenes import save_arrays, write_detections
from mikado import MikadoError
from mikado.analysis import open_results, scan
from mikado.analysis.data.parameter_table import read_parameter_table

FIXTURES = Path(__file__).parent.parent / "fixtures"
ATOMS = np.random.default_rng(0).random((6, 2, 5)) < 0.6
CLEAN = "shot,detuning,state\n0,-1.5,up\n1,0.25,down\n2,1000.5,up\n"


def opened(folder, table=None, labels=range(6), **columns):
    path = write_detections(folder / "out.npz", ATOMS[: len(labels)], shot=np.repeat(labels, 2), **columns)
    if table is not None:
        (folder / "table.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    return open_results(path, table and folder / "table.csv")


@pytest.mark.parametrize(
    "names",
    [
        ["detections-v1.npz", "detections-v1.h5", "detections-v1.csv"],
        ["recording-v1.sqlite", "export-v1.h5", "export-v1.csv"],
    ],
)
def test_the_first_version_of_each_format_opens_alike(names, tmp_path):
    first, *others = (open_results(shutil.copy(FIXTURES / name, tmp_path)) for name in names)
    assert first["atoms"].sum() > 0 and np.isfinite(first["row"]).all()
    for data in first, others[0]:  # CSV holds one quantity
        np.testing.assert_array_equal(data["occupation"], data["occupied"])
    for other in others:
        assert other["shot"].values.tolist() == first["shot"].values.tolist()
        np.testing.assert_array_equal(
            other["atoms"].values[other["status"] == "ok"], first["atoms"].values[first["status"] == "ok"]
        )
        np.testing.assert_array_equal(other["occupied"], first["occupied"])


def test_missing_and_distrusted_images_are_masked_and_counted(tmp_path):
    flags = np.array(["", "saturated", "poor_fit", *[""] * 9])
    with np.load(write_detections(tmp_path / "out.npz", ATOMS, flags=flags)) as file:
        arrays = {name: np.delete(a, 7, 0) if a.shape[:1] == (12,) else a for name, a in file.items()}
    save_arrays(tmp_path / "out.npz", arrays, zipfile.ZIP_DEFLATED)
    data, expected = open_results(tmp_path / "out.npz"), ATOMS.astype(float)
    expected[1, 0] = expected[3, 1] = np.nan
    np.testing.assert_array_equal(data["occupied"][::-1, 1, [3, 1]], expected[::-1, 1][:, [3, 1]])
    np.testing.assert_array_equal(data["brightness"], 100 * expected)
    np.testing.assert_array_equal(data["atoms"], expected.sum(2))
    assert (data.images_ok, data.images_missing, data.images_distrusted) == (10, 1, 1)
    assert "1 missing, 1 distrusted" in scan(data).warnings[0]
    assert open_results(tmp_path / "out.npz", accept=["poor_fit"]).images_ok == 11


def test_values_are_read_late_and_never_from_a_changed_file(tmp_path):
    data = opened(tmp_path)
    write_detections(tmp_path / "out.npz", ~ATOMS[:3])
    with pytest.raises(MikadoError, match="has changed"):
        data["occupied"].load()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), "Check the file's name"),
        (lambda path: path.write_bytes(b""), "no results"),
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "damaged"),
        (lambda path: np.savez(path, frames=np.zeros(3)), "no results"),
        (lambda path: write_detections(path, ATOMS, mikado_detections=3), "Upgrade"),
        (lambda path: write_detections(path, ATOMS, flags=np.full(12, {})), "Python objects"),
    ],
)
def test_other_files_are_refused(tmp_path, spoil, words):
    spoil(path := write_detections(tmp_path / "out.npz", ATOMS))
    with pytest.raises(MikadoError, match=words):
        open_results(path)


@pytest.mark.parametrize(
    "table",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "Scan of Tuesday\n\nShot;detuning;state\n;[MHz];\n2;1000,5;up\n\n0;-1,5;up\n1;0,25;down\n",
        "# shot detuning state\n0.000e+00 -1.5 up\n1.000e+00 2.5e-1 down\n2.000e+00 1000.5 up\n",
        ',shot,detuning,state\n0,0,−1.5,"up"\n1,1, 0.25, down\n2,2,"1,000.5",up\n',
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, table):
    data = opened(tmp_path, table, range(3))
    assert data["detuning"].values.tolist() == [-1.5, 0.25, 1000.5]
    assert data["state"].values.tolist() == ["up", "down", "up"]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(",;\t"))
def test_any_numbers_come_back_exactly(tmp_path_factory, values, separator):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text(
        "\n".join([f"shot{separator}x", *(f"{n}{separator}{x:.17e}" for n, x in enumerate(values))])
    )
    assert read_parameter_table(path)["x"].tolist() == values


def test_labels_that_look_like_numbers_stay_apart(tmp_path):
    assert opened(tmp_path, "shot,x\n7,1\n007,2\n", ["007", "7"])["x"].values.tolist() == [2, 1]
    assert opened(tmp_path, "shot,x\n7,1\n8,2\n", ["8", "7"])["x"].values.tolist() == [2, 1]


@given(st.text('shot,;\t\n\r"01.#-e x\0', max_size=60))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    path.write_text(f"shot,x\n{text}")
    try:
        assert len(read_parameter_table(path))
    except MikadoError as error:
        assert path.name in str(error)


@pytest.mark.parametrize(
    ("table", "labels", "words"),
    [
        ("shot,x\n1,5\n2,6\n3,7\n", [0, 1, 2], "counts from 0"),
        ("scan,shot,x\n0,1,5\n0,2,6\n1,1,7\n1,2,8\n", [0, 1, 0, 1], "shots 1 to 2, but the results 0 to 1"),
        ("scan,shot,x\n1,0,5\n1,1,6\n2,0,7\n2,1,8\n", [0, 1, 0, 1], "scans 1 to 2, but the results 0 to 1"),
        ("scan,shot,x\n1,1,5\n1,2,6\n", [0, 1, 2, 3, 0, 1], "shots 1 to 2, but the results 0 to 1"),
        ("shot,x\n0,5\n0,6\n1,7\n", [0, 1], "several rows"),
        ("shot,x\n0,5\n1,6\n", [0, 1, 0, 1], "more than once"),
        ("shot,scan,x\n7,0,1\n3,0,2\n7,1,3\n3,1,4\n", [3, 7, 3], "more than once"),
        ("shot,x\n0,5\n1,oops\n2,7\n", [0, 1, 2], "'oops' among the numbers"),
        ("shot,x\n0,5,5\n", [0], "more cells on line 2"),
        ("x,y\n0,5\n", [0], "no column `shot`"),
    ],
)
def test_a_table_that_could_mislead_is_refused(tmp_path, table, labels, words):
    with pytest.raises(MikadoError, match=words):
        opened(tmp_path, table, labels)


def test_repeated_labels_keep_their_own_parameters(tmp_path):
    table = "shot,x\nb,1\na,2\nb,3\na,4\n"
    data = opened(tmp_path, table, list("baba"))
    assert (data["x"].values.tolist(), data["scan"].values.tolist()) == ([1, 2, 3, 4], [0, 0, 1, 1])
    # The first scan's first shot is lost, so label 0 is new when the second scan starts.
    table = "scan,shot,x\n" + "".join(f"{n // 3},{n % 3},{n}\n" for n in range(6))
    assert opened(tmp_path, table, [1, 2, 0, 1, 2])["x"].values.tolist() == [1, 2, 3, 4, 5]


def test_a_table_may_leave_out_a_scan_and_list_shots_that_were_never_taken(tmp_path):
    table = "scan,shot,x\n" + "".join(f"1,{shot},{shot + 5}\n" for shot in range(4))
    values = opened(tmp_path, table, [0, 1, 2, 0, 1])["x"].values
    np.testing.assert_array_equal(values, [np.nan, np.nan, np.nan, 5, 6])


def test_a_scan_starts_where_other_parameters_do(tmp_path):
    data = opened(tmp_path, "shot,x,t\n0,1,\n1,,\n2,2,\n3,,5\n4,,6\n5,1,\n")
    assert data["scan"].values.tolist() == [0, 0, 0, 1, 1, 2]


def test_a_parameter_may_be_called_like_a_dimension(tmp_path):
    assert scan(opened(tmp_path, "shot,site\n0,3\n1,4\n", [0, 1]), "site").table()[
        "parameter_site"
    ].tolist() == [3, 4]


def test_labscripts_globals_are_found_by_the_files_names(tmp_path):
    (tmp_path / "shots").mkdir()
    for number in range(3):
        with h5py.File(tmp_path / "shots" / f"{number}.h5", "w") as file:
            file.attrs["sequence_id"] = "20260101T000000_rabi"
            file.create_group("globals").attrs.update(time=0.5 * number, state="up", ramp=[1, 2])
    data = opened(tmp_path, labels=range(3), file=np.repeat([f"shots/{n}.h5" for n in (2, 0, 1)], 2))
    assert data["time"].values.tolist() == [1, 0, 0.5] and set(data.parameters) == {"scan", "state", "time"}
    moved = (tmp_path / "shots").rename(tmp_path / "moved")
    assert open_results(tmp_path / "out.npz", moved)["time"].values.tolist() == [1, 0, 0.5]


@pytest.mark.parametrize("name", ["shots/0.h5", "shots\\0.h5"])
def test_labscripts_globals_are_found_from_the_folder_of_the_results(tmp_path, monkeypatch, caplog, name):
    for folder in "shots", "results":
        (tmp_path / folder).mkdir()
    with h5py.File(tmp_path / "shots" / "0.h5", "w") as file:
        file.create_group("globals").attrs["time"] = 2.5
    monkeypatch.chdir(tmp_path / "results")
    assert opened(Path(), labels=[0], file=[name] * 2)["time"].values.tolist() == [2.5]
    (tmp_path / "shots").rename(tmp_path / "moved")
    assert "time" not in opened(Path(), labels=[0], file=[name] * 2)
    assert "give its folder as --parameters" in caplog.text
