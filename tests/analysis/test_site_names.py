"""The layout's names, coordinates and zones: in files, in the data set, and in lists of sites."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from lab_scene import header, shots, small_array
from layout_scenes import with_layout
from mikado import MikadoError, read_frames
from mikado.analysis import bit_strings, collect_results, fidelity, open_results, save_results, scan
from mikado.recording import Recorder

NAMES = ["q0", "=1+1", "a, b", "007", "µ $x^$", "q5"]
ZONES = ["storage"] * 4 + ["gate"] * 2
PLAIN = small_array(2, 3)
NAMED = with_layout(PLAIN, NAMES, [5, 0, 3, 1, 4, 2], Zone=ZONES, **{"AOD tone": list("abcde'")})
FROM_ONE = with_layout(PLAIN, list("123456"))
ATOMS = np.random.default_rng(0).random((60, 3, 6)) < np.linspace(0.2, 0.9, 6)


@pytest.fixture
def data():
    return collect_results(ATOMS, {"x": np.arange(60) % 2, "site_name": [1] * 60}, calibration=NAMED)


def record(path, *runs, frames=False):
    """Each run is a calibration, and the occupancies of its results."""
    with Recorder(path, frame_bytes=2**20) as recorder:
        results = [(calibration, row) for calibration, rows in runs for row in rows]
        for sequence, (calibration, row) in enumerate(results, 1):
            recorder.add_calibration(calibration.identity, calibration.to_bytes())
            frame = np.full((40, 48), sequence, "u2") if frames else None
            recorder.add(header(sequence, calibration, row), frame)
    return path


def assert_labelled(data):
    assert data["site_name"].values.tolist() == NAMES
    assert data["site_zone"].values.tolist() == ZONES
    assert data["layout_AOD_tone"].values.tolist() == list("abcde'")
    assert data["site_x"].attrs["units"] == data["site_unit"].values[0] == "um"
    assert np.array_equal(np.c_[data["site_x"], data["site_y"]], NAMED.layout.points)
    assert np.array_equal(np.c_[data["row"], data["column"]], NAMED.sites)


def titles(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return next(csv.reader(file))


@pytest.mark.parametrize("suffix", ["npz", "h5", "csv"])
def test_the_output_of_detect_holds_the_layout(run, suffix):
    frames, truth = shots(8, calibration=NAMED)
    np.save("frames.npy", frames)
    NAMED.save("cal.npz")
    assert run("detect", "frames.npy", "-c", "cal.npz", "-o", f"out.{suffix}")[0] == 0
    data = open_results(f"out.{suffix}")
    assert_labelled(data)
    assert np.array_equal(data["occupied"][:, 0], truth)
    if suffix == "npz":
        assert np.load("out.npz")["site_names"].tolist() == NAMES
    if suffix == "csv":
        assert titles("out.csv")[-6:] == [f"occupied:{name}" for name in NAMES]
        Path("out.site-list.csv").unlink()
        alone = open_results("out.csv")
        assert alone["site_name"].values.tolist() == NAMES
        assert "site_x" not in alone.coords
        assert_labelled(open_results("out.csv", calibration=NAMED))

        Path("out.site-list.csv").write_text("the lab's own")
        assert "would replace" in run("detect", "frames.npy", "-c", "cal.npz", "-o", "out.csv")[2]
        assert Path("out.site-list.csv").read_text() == "the lab's own"


def test_recordings_exports_and_netcdf_hold_the_layout(run, data):
    assert_labelled(open_results(record("r.sqlite", (NAMED, ATOMS[:, 0]))))
    for name in "out.h5", "out.csv":
        assert run("export", "r.sqlite", "-o", name)[0] == 0
        assert_labelled(open_results(name))
    with h5py.File("out.h5") as file:
        table = file["ok"][NAMED.identity]
        assert (table["site_names"].asstr()[:].tolist(), table.attrs["layout_unit"]) == (NAMES, "um")
    save_results(data, "out.nc")
    assert_labelled(open_results("out.nc"))

    run("outcomes", "r.sqlite", "--state", "0", "--sites", "gate,q0", "-o", "states.csv")
    assert titles("states.csv")[-4:-1] == ["site:µ $x^$", "site:q5", "site:q0"]
    run("outcomes", "r.sqlite", "--state", "0", "--sites", "gate", "-o", "states.h5")
    with h5py.File("states.h5") as file:
        assert file["site_name"].asstr()[:].tolist() == NAMES[4:]
        assert np.array_equal(file["site_x"], NAMED.layout.points[4:, 0])


def test_a_list_of_sites_that_was_sorted_in_a_spreadsheet_is_refused(run):
    run("export", record("r.sqlite", (NAMED, ATOMS[:, 0])), "-o", "out.csv")
    first, *rows = Path("out.site-list.csv").read_bytes().splitlines(keepends=True)
    Path("out.site-list.csv").write_bytes(b"".join([first, *reversed(rows)]))
    with pytest.raises(MikadoError, match="has been changed"):
        open_results("out.csv")


def test_tables_by_site_have_the_names_and_parameters_keep_theirs(data, tmp_path):
    report = scan(data, "x", images=0, curves="site", sites="gate")
    assert [(point["x"], point["site_name"], point["site_unit"]) for point in report.to_dict()["points"]] == [
        (x, name, "um") for x in (0, 1) for name in NAMES[4:]
    ]
    assert "q5" in str(report)
    assert report.plot().axes[0].get_legend().texts[1].get_text() == "site = q5"
    assert scan(data, "site_name", images=0).table()["shots"].tolist() == [60]
    assert [site["name"] for site in fidelity(data).to_dict()["sites"]] == NAMES
    pairs = scan(data, event="image0[0]", groups=[["q0", 5], "gate"], curves="site")
    assert pairs.table()["group_names"].tolist() == ["q0 q5", "µ $x^$ q5"]
    for drawn in report, pairs, scan(data, images=0, curves="site"):
        drawn.save(tmp_path / "plot.png")


def test_names_and_zones_work_in_every_list_of_sites(run):
    record("r.sqlite", (NAMED, ATOMS[:, 0]))
    Path("numbers.csv").write_text("0,5\n2,3\n")
    Path("names.csv").write_text('q0,q5\n"a, b",007\n')
    for by_name, by_number in (
        ("scan --sites storage,q5", "scan --sites 0-3,5"),
        ("scan --target gate", "scan --target 4,5"),
        ("scan --group gate --group one=q0", "scan --group gate=4-5 --group one=0"),
        ("scan --filled 0:gate --empty 0:q0", "scan --filled 0:4-5 --empty 0:0"),
        ("scan --event image0[1] --groups names.csv", "scan --event image0[1] --groups numbers.csv"),
        ("bitstrings --sites q5,name:007", "bitstrings --sites 5,3"),
        ("correlation --sites storage", "correlation --sites 0-3"),
    ):
        first, second = (run(*words.split(), "r.sqlite", "--json") for words in (by_name, by_number))
        assert first == second
        assert json.loads(first[1])["points"]


@pytest.mark.parametrize(
    "text",
    [
        "q0,q5\r\n007,=1+1\r\n",
        "\ufeffq0;q5;;\n'007;'=1+1;;\n",
        "# pairs\nq0\tq5\n\n007\t1\n",
        "q0 q5\n3 =1+1",
        "control,gate\nq0,q5\n007,=1+1\n",
        "pair,control,target\n1,q0,q5\n2,007,=1+1\n",
        ",0,1\n0,q0,q5\n1,007,=1+1\n",
    ],
)
def test_a_file_of_groups_may_name_its_sites(data, tmp_path, text):
    (tmp_path / "pairs.csv").write_text(text, "utf-8")
    assert bit_strings(data, groups=tmp_path / "pairs.csv").data.equals(
        bit_strings(data, groups=[[0, 5], [3, 1]]).data
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Q0,Q5\n007,=1+1\n", "line 1.*Is it 'q0'"),
        ("q0,q5\n007,q9\n", "line 2.*'q9'"),
        ("q0,q5\nstorage\n", "4 sites, where the first has 2"),
    ],
)
def test_a_misspelt_group_is_refused_by_its_line(data, tmp_path, text, message):
    (tmp_path / "pairs.csv").write_text(text)
    with pytest.raises(MikadoError, match=message):
        bit_strings(data, groups=tmp_path / "pairs.csv")


def test_traps_that_are_counted_from_one_are_never_misread(tmp_path):
    data, path = collect_results(ATOMS, calibration=FROM_ONE), tmp_path / "pairs.csv"
    path.write_text("1,2\n3,4\n")
    for arguments in {"sites": "1,2"}, {"groups": path}:
        with pytest.raises(MikadoError, match="could be a number or a name"):
            bit_strings(data, **arguments)
    assert bit_strings(data, "name:1,2").data.attrs["sites"] == [0, 1]
    assert bit_strings(data, [1, "1"]).data.attrs["sites"] == [1, 0]
    path.write_text("name:1,2\n3,4\n")
    assert bit_strings(data, groups=path).data.equals(bit_strings(data, groups=[[0, 1], [2, 3]]).data)


def nudged(calibration):
    """The same names, a tenth of a spacing further on."""
    moved = calibration.replace(site_list=calibration.site_list.replace(positions=calibration.sites + 0.8))
    return with_layout(moved, calibration.names)


@pytest.mark.parametrize(
    "second", [with_layout(PLAIN, list("abcdef")), with_layout(PLAIN, NAMES), nudged(NAMED)], ids=repr
)
def test_two_holograms_on_the_same_pixels_are_not_pooled(run, second):
    refit = NAMED.replace(signal=NAMED.signal.replace(spread=0.06))
    record("r.sqlite", (NAMED, ATOMS[:10, 0]), (second, ATOMS[10:30, 0]), (refit, ATOMS[30:, 0]), frames=True)
    assert "not the same trap in every row" in run("export", "r.sqlite", "-o", "out.csv")[2]
    run("export", "r.sqlite", "-o", "out.h5")
    for path in "r.sqlite", "out.csv", "out.h5":
        with pytest.raises(
            MikadoError, match=rf"40 images from shot 1 on.*{second.identity}.*from shot 11 on"
        ):
            open_results(path)
        for calibration, own in (NAMED, np.r_[:10, 30:60]), (second, np.r_[10:30]):
            data = open_results(path, calibration=calibration.identity).dropna("shot", subset=["occupied"])
            assert tuple(data["site_name"].values) == calibration.names
            assert np.array_equal(data["occupied"][:, 0], ATOMS[own, 0])


def test_the_frames_of_one_hologram_can_be_read_from_a_recording(tmp_path, caplog):
    path = record(tmp_path / "r.sqlite", (NAMED, ATOMS[:2, 0]), (FROM_ONE, ATOMS[:3, 0]), frames=True)
    assert [frame[0, 0] for frame in read_frames(path, key=FROM_ONE.identity)] == [3, 4, 5]
    assert not caplog.text
    assert len(read_frames(path)) == 5
    assert f"{FROM_ONE.identity} (3 frames)" in caplog.text


def test_the_same_traps_are_pooled_under_their_names(tmp_path):
    order = [5, 0, 3, 1, 4, 2]
    rezoned = NAMED.replace(layout=NAMED.layout.replace(columns={"Zone": ZONES[::-1]}))
    runs = (PLAIN, ATOMS[:9, 0]), (NAMED, ATOMS[:9, 0, order]), (rezoned, ATOMS[:9, 0, order])
    data = open_results(record(tmp_path / "r.sqlite", *runs))
    assert_labelled(data)
    assert np.array_equal(data["occupied"][:, 0], np.tile(ATOMS[:9, 0, order], (3, 1)))
    assert "Zone changed between the shots" in data.attrs["warnings"][0]


def test_joined_results_keep_their_names_and_have_to_agree_on_them(tmp_path):
    both = [record(tmp_path / f"{k}.sqlite", (each, ATOMS[:, 0])) for k, each in enumerate([NAMED, FROM_ONE])]
    data = open_results(both, join="sites")
    assert data["site_name"].values.tolist() == [*NAMES, *"123456"]
    assert bit_strings(data, "gate,name:1").data.attrs["sites"] == [4, 5, 6]
    with pytest.raises(MikadoError, match="different names"):
        open_results(both, join="images")
