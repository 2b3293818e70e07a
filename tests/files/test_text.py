"""Text as editors, spreadsheets and cameras save it."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mikado import FrameError, read_frames
from mikado.files.remarks import forget_remarks
from mikado.files.tables.grid import grid_of
from mikado.files.tables.kind import Kind
from mikado.files.tables.table import read_table
from mikado.spreadsheet import as_text

FRAME = np.random.default_rng(0).normal(900, 700, (9, 6)).round(2)
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in FRAME.tolist())
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def save(content, name="frame.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


def numbers(path):
    return grid_of(read_table(path, Kind("rows"))).values


def spelt(cell, separator):
    return "".join(separator.join(map(cell, row)) + "\n" for row in FRAME.tolist())


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Notepad's Unicode": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "title in a code page": ("Zählrate, 20 µs\n" + CLEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", "  "),
    "quoted decimal commas": spelt(lambda value: f'"{value}"'.replace(".", ","), ","),
    "thousands separators": spelt(lambda value: f'"{value:,.2f}"', ","),
    "French numbers": spelt(lambda value: f"{value:,.2f}".replace(",", "\u202f").replace(".", ","), ";"),
    "exponents": spelt(lambda value: f"{value:.18e}", " "),
    "Excel's hint, a title and a header": "sep=;\nShot 12 of 2024-05-03;;;;;\n;;;;;\na;b;c;d;e;f\n" + GERMAN,
    "comments and a footer": "# 9 rows, 6 columns\n" + CLEAN + "\nExposure: 0.02\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty lines between all rows": CLEAN.replace("\n", "\r\r\n"),
    "pandas' index and header": ",0,1,2,3,4,5\n" + "".join(f"{k},{line}\n" for k, line in enumerate(LINES)),
    "pandas' header": "0,1,2,3,4,5\n" + CLEAN,
    "ImageJ's row numbers": "Row,1,2,3,4,5,6\n" + "".join(f"{k},{line}\n" for k, line in enumerate(LINES, 1)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_ordinary_variant_reads_as_the_clean_file(saved, variant):
    assert np.array_equal(list(read_frames(saved(VARIANTS[variant]))), [FRAME])


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.integers(-(10**6), 10**6)),
    st.sampled_from([(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_table_reads_back_in_any_notation(saved, hundredths, marks, encoding, newline):
    (separator, decimal), values = marks, hundredths / 100
    names = tuple("abcde"[: values.shape[1]])
    rows = [names, *([f"{value:.2f}".replace(".", decimal) for value in row] for row in values)]
    assert np.array_equal(numbers(saved(newline.join(map(separator.join, rows)).encode(encoding))), values)


@given(st.text(' \t\n,;."#-e019ax'))
def test_any_text_gives_a_table_or_an_explanation(saved, text):
    try:
        assert numbers(saved(text)).ndim == 2
    except FrameError as error:
        assert "damaged" not in str(error)


@pytest.mark.parametrize("line", [1, 4, 9])
@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "", "12.3.4"])
def test_a_spoilt_row_is_named_and_never_dropped_as_a_title_or_comment(saved, line, cell):
    lines = LINES.copy()
    lines[line - 1] = ",".join([cell, *lines[line - 1].split(",")[1:]])
    with pytest.raises(FrameError, match=f"on line {line}"):
        read_frames(saved("\n".join(lines)))


def test_a_comma_that_may_mark_thousands_is_not_guessed(saved):
    with pytest.raises(FrameError, match=r"1,012, which may mean 1\.012 or 1012"):
        numbers(saved("950\t1,012\n987\t1,130\n"))
    assert numbers(saved("22,100;9,125\n")).tolist() == [[22.1, 9.125]]


@pytest.mark.parametrize("separator", ["\t", " ", ";"])
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("offset, atom", [(500, 2198), (500, 12_345), (1000, 2198), (2000, 12_345)])
def test_counts_with_a_thousands_separator_are_never_small_numbers(saved, separator, mark, offset, atom):
    counts = np.random.default_rng(0).integers(offset - 20, offset + 20, (5, 6))
    counts[2, 2] = atom
    text = "\n".join(separator.join(f"{n:,}".replace(",", mark) for n in row) for row in counts.tolist())
    with pytest.raises(FrameError, match="which may mean"):
        read_frames(saved(text))


@pytest.mark.parametrize("mean", [1, 30, 500, 2000])
def test_three_decimals_are_still_decimals(saved, mean):
    frame = np.random.default_rng(0).normal(mean, 2, (9, 6)).round(3)
    text = "\n".join("\t".join(f"{value:.3f}" for value in row) for row in frame)
    assert np.array_equal(list(read_frames(saved(text))), [frame])


AXES = {
    "wavelengths": lambda k: f"{779.5 + 0.0312 * k - 1e-5 * k * k:.3f}",
    "falling wavelengths": lambda k: f"{852 - 0.25 * k}",
    "binned pixels": lambda k: f"{201 + 2 * k}",
}


@pytest.mark.parametrize("axis", AXES.values(), ids=AXES)
@pytest.mark.parametrize("frames", [1, 2])
def test_an_axis_beside_or_above_the_pixels_is_left_out_with_a_word(saved, caplog, axis, frames):
    lines = [f"{axis(k)},{line}\n" for k, line in enumerate(LINES)]
    forget_remarks()
    assert np.array_equal(list(read_frames(saved("".join(lines) * frames))), [FRAME] * frames)
    assert "column is taken for an axis" in caplog.text
    above = "\n".join(map(",".join, zip(*(line.strip().split(",") for line in lines), strict=True)))
    assert np.array_equal(list(read_frames(saved(above))), [FRAME.T])


def test_a_test_pattern_keeps_its_first_row_and_column(saved):
    ramp = np.arange(120).reshape(10, 12)
    assert np.array_equal(list(read_frames(saved("\n".join(" ".join(map(str, r)) for r in ramp)))), [ramp])


def test_among_named_rows_the_cell_at_fault_is_blamed_and_a_remark_may_be_a_number(saved):
    assert numbers(saved("A,1,2,dim\nB,3,4,7\nC,5,6,ok\n")).tolist() == [[1, 2], [3, 4], [5, 6]]
    for cell in "n/a", "about 3", "":
        with pytest.raises(FrameError, match=f"{cell!r} on line 2"):
            numbers(saved(f"A,1,2,3\nB,4,{cell},6\nC,7,8,9\n"))


def test_a_total_below_named_rows_is_no_row(saved):
    text = "".join(f"row {chr(65 + k)},{line}\n" for k, line in enumerate(LINES))
    assert np.array_equal(numbers(saved(f"{text}Total,{LINES[0]}")), FRAME)


@pytest.mark.parametrize("line", [1, 9])
def test_a_row_of_missing_values_is_no_title_or_footer(saved, line):
    lines = [",".join(["n/a"] * 6) if k == line else each for k, each in enumerate(LINES, 1)]
    with pytest.raises(FrameError, match=f"on line {line}"):
        read_frames(saved("\n".join(lines)))


@pytest.mark.parametrize("between", ["\n", "# next\n", "Frame two\n"])
def test_equal_blocks_are_frames(saved, between):
    assert np.array_equal(list(read_frames(saved(CLEAN + between + CLEAN))), [FRAME, FRAME])


def test_an_asc_file_may_number_its_rows_from_the_edge_of_its_region(saved):
    lines = [f"{k},{line}\n" for k, line in enumerate(LINES, 201)]
    assert np.array_equal(list(read_frames(saved("".join(lines), "a.asc"))), [FRAME])
    with pytest.raises(FrameError, match="lacks a row after the one numbered 205"):
        read_frames(saved("".join(lines + lines[:5]), "a.asc"))


@pytest.mark.parametrize(
    "text",
    [
        "# x y\n22.5 30\n28 31\n",
        "Sites of 3 May\nx;y\npx;px\n22,5;30\n28;31\n",
        "name,x,y,note\nA1,22.5,30,dim\nA2,28,31,\n",
    ],
)
def test_a_table_gives_only_its_columns_of_numbers(saved, text):
    assert numbers(saved(text)).tolist() == [[22.5, 30], [28, 31]]


@pytest.mark.parametrize(
    "label", ["=1+1", "@SUM(A1)", "-2", "+x", "\t=1", "007", "1e5", "2024-05-03", "Mar-1", "TRUE"]
)
def test_text_that_a_spreadsheet_would_convert_gets_an_apostrophe(label):
    assert as_text(label) == f"'{label}"


def test_plain_text_and_whole_numbers_are_left_alone():
    labels = ["scan-7", "./run/a.tif", "march of the atoms", 12, -3, None, 10**15]
    assert list(map(as_text, labels)) == [*labels[:3], "12", "-3", "", "'1000000000000000"]


@given(st.text("'=1a ,\"\n"))
def test_removing_one_apostrophe_gives_the_text_back(label):
    file = io.StringIO(newline="")
    csv.writer(file).writerow([as_text(label), "end"])
    file.seek(0)
    assert next(csv.reader(file))[0].removeprefix("'") == label
