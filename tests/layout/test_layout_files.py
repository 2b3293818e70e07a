"""A list of traps reads the same however a spreadsheet has saved it, and is stored with its calibration."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado import Calibration, CalibrationError, Layout
from mikado.files.layout import layout_from_bytes, read_layout

FIXTURES = Path(__file__).parent.parent / "fixtures"
POINTS = [[0, 0], [4.5, 0], [-4.25, 3]]
NAMES = "a", "b", "c"
ROWS = "a,0,0\nb,4.5,0\nc,-4.25,3\n"
PLAIN = "name,x (um),y (um)\n" + ROWS


def read(content):
    return layout_from_bytes(content.encode() if isinstance(content, str) else content, "traps.csv")


SAME_AS_PLAIN = {
    "Excel's UTF-8": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "empty cells around the table": PLAIN.replace("\n", ",,\n") + ",,,,\n,,,,\n",
    "a comment": "# hologram 7\n" + PLAIN,
    "other titles": "Trap name,X [um],Y [um]\n" + ROWS,
    "units after an underscore": "label,x_um,y_um\n" + ROWS,
    "full-width brackets": "name,x\uff08um\uff09,y\uff08um\uff09\n" + ROWS,
    "a line of units": "name,x,y\n,um,um\n" + ROWS,
    "y first": "y (um),name,x (um)\n0,a,0\n0,b,4.5\n3,c,-4.25\n",
    "the index of pandas": ",x (um),y (um)\n" + ROWS,
}


@pytest.mark.parametrize("variant", SAME_AS_PLAIN)
def test_ordinary_variants_read_the_same(variant):
    assert read(SAME_AS_PLAIN[variant]) == Layout(POINTS, NAMES, "um")


def test_names_and_a_header_are_optional():
    assert read(ROWS) == Layout(POINTS, NAMES)
    assert read("fx (MHz),fy (MHz)\n0,0\n4.5,0\n-4.25,3\n") == Layout(POINTS, ["0", "1", "2"], "MHz")


def test_names_and_further_columns_stay_text():
    layout = read("name,x,y,Zone,depth\n007,0,0,store,1.50\n1e3,1,0,=A1,\nNA,0,2,work,2\n")
    assert layout.names == ("007", "1e3", "NA")
    assert layout.zones == ("store", "=A1", "work")
    assert layout.columns["depth"] == ("1.50", "", "2")


def test_two_spellings_of_a_zone_get_a_warning(caplog):
    assert read("x,y,zone\n0,0,work\n1,0,Work\n").zones == ("work", "Work")
    assert "'work' and 'Work' count as two zones" in caplog.text


@pytest.mark.parametrize("points", [POINTS, np.transpose(POINTS)])
def test_an_array_has_a_trap_in_each_row_or_in_each_column(points, tmp_path):
    np.save(tmp_path / "traps.npy", points)
    assert read_layout(tmp_path / "traps.npy") == Layout(POINTS)


@given(
    st.lists(st.tuples(*[st.integers(-(10**6), 10**6)] * 2), min_size=1, max_size=20, unique=True),
    st.text("aZ9_-µ;,\"' ", max_size=5),
    st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_comes_back(sixteenths, infix, delimiter):
    layout = Layout(np.divide(sixteenths, 16), [f"q{infix}{k}" for k in range(len(sixteenths))], "µm")
    text = io.StringIO()
    rows = zip(layout.names, *layout.points.T.tolist(), strict=True)
    csv.writer(text, delimiter=delimiter).writerows([("name", "x (µm)", "y (µm)"), *rows])
    assert read(text.getvalue()) == layout


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "traps.csv"),
        ("name,x,y\n", "traps.csv"),
        (PLAIN + "a,9,9\n", "2 traps are called 'a'"),
        (PLAIN + ",9,9\n", "trap 3, counted from 0, has no name"),
        (PLAIN + "d,4.5,0\n", "'b' and 'd' both lie at"),
        (PLAIN + "d,9,\n", "line 5"),
        (PLAIN + "d,9,nan\n", "line 5"),
        (PLAIN.replace("y (um)", "y (mm)"), "x in um and y in mm"),
        ("1,0,0\n2,4.5,0\n3,1,1\n", "which columns hold the coordinates"),
        ("name,x,y,zone,Zone\na,0,0,p,q\n", "2 columns called 'zone'"),
    ],
)
def test_mistakes_are_named(content, message):
    with pytest.raises(CalibrationError, match=message):
        read(content)


def test_a_pickle_is_not_opened(tmp_path):
    np.save(tmp_path / "traps.npy", np.array([{"x": 1}, None]))
    with pytest.raises(CalibrationError, match=r"traps\.npy"):
        read_layout(tmp_path / "traps.npy")


def test_a_stored_layout_keeps_its_names_its_map_and_its_strays():
    calibration = Calibration.load(FIXTURES / "calibration-v3-layout.npz")
    assert calibration.identity == "08e39dadd35964ad"
    assert calibration.names == ("q0", "q1", "q2", "q3", "q4", "q5")
    assert calibration.layout.zones == ("work", "store") * 3
    assert calibration.to_camera([1.0, 2.0]) == pytest.approx([27.9, 37.8], abs=0.05)
    assert calibration.strays.positions.tolist() == [[10, 12]]
    assert Calibration.from_bytes(calibration.to_bytes()) == calibration
