"""Every site of a list is read, in its place, or the list is refused for a cause that is true."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado import CalibrationError
from mikado.files.site_list import read_sites

SITES = [[6, 6.5], [7, 11], [8.25, 15], [9, 20]]
ROWS = ["A,6.5,6", "B,11,7", "C,15,8.25", "D,20,9"]
BARE = [row[2:] for row in ROWS]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sites") / "sites.csv"

    def read(*lines, order="x,y"):
        path.write_text("\n".join(lines) + "\n", "utf-8")
        return read_sites(path, order).tolist()

    return read


def german(rows):
    return [row.replace(",", ";").replace(".", ",") for row in rows]


VARIANTS = {
    "names": ["name,x,y", *ROWS],
    "names and no header": ROWS,
    "decimal commas": ["name;x;y", *german(ROWS)],
    "decimal commas and spaces": [row.replace(";", " ") for row in german(BARE)],
    "long remarks": ["name,x,y,note", *(f"site {row},checked twice" for row in ROWS)],
    "a remark that is a number": ["name,x,y,note", f"{ROWS[0]},dim", f"{ROWS[1]},3", *ROWS[2:]],
    "a name that is a number": ["name,x,y", "7,6.5,6", *ROWS[1:]],
    "a remark of two lines": ["name,x,y,note", f'{ROWS[0]},"dim,\n1,2"', f'{ROWS[1]},5" off', *ROWS[2:]],
    "full-width digits": ["x,y", "６．５,６", *BARE[1:]],
    "a missing name": ["name,x,y", ",6.5,6", *ROWS[1:]],
    "a name with a #": ["name,x,y", *(f"trap #{k},{row}" for k, row in enumerate(BARE))],
    "names that start with #": ["name,x,y", *(f"#{k},{row}" for k, row in enumerate(BARE))],
    "a gap in another column": ["x,y,depth", f"{BARE[0]},", f"{BARE[1]},n/a", f"{BARE[2]},1", f"{BARE[3]},2"],
    "uncertainties": ["x,x_err,y,y_err", *(f"{row.replace(',', ',0.1,')},0.1" for row in BARE)],
    "micrometres too": ["x (µm),y (µm),x (px),y (px)", *(f"1.5,2.5,{row}" for row in BARE)],
    "ImageJ's results": [" ,Area,CenterX,CenterY", *(f"{k},12,{row}" for k, row in enumerate(BARE, 1))],
    "R's row names": ['"x" "y"', *(f'"{k}" {row.replace(",", " ")}' for k, row in enumerate(BARE, 1))],
    "aligned with tabs": ["x\t\ty", "6.5\t\t6", "11\t7", "15\t\t8.25", "20\t9"],
    "units between spaces": ["# x (px)  y (px)", *(row.replace(",", "  ") for row in BARE)],
    "a title, units and a margin": [
        ",Sites of 3 May,",
        ",Gain,300",
        ",x,y",
        ",px,px",
        *(f",{r}" for r in BARE),
    ],
    "comments": ["# by hand", "x,y", f"{BARE[0]} # corner", "% second row", *BARE[1:]],
    "the header again": ["x,y", *BARE[:2], "", "x,y", *BARE[2:]],
    "a total": ["name,x,y", *ROWS, "Total,52.5,30.25"],
    "a total and a mean": ["n;x;y", *german(ROWS), ";;", "Summe;52,5;30,25", "Mittelwert;13,1;7,6"],
    "a total below bare numbers": [*BARE, "Total,30.25"],
    "a footer": ["name,x,y", *ROWS, "Exported on 3 May,,"],
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_an_ordinary_variant_gives_the_same_sites(read, variant):
    assert read(*VARIANTS[variant]) == SITES


@pytest.mark.parametrize("header", [["name,x,y"], []])
@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    "cells", [",6", "6,", "n/a,6", "6,NaN", ",", "-,-", "6", "6,5,6,5", "6 px,7", "#REF!,1"]
)
def test_a_spoilt_site_is_refused_by_its_line_wherever_it_stands(read, header, place, cells):
    rows = [f"{row[0]},{cells}" if k == place else row for k, row in enumerate(ROWS)]
    with pytest.raises(CalibrationError, match=f"on line {place + 1 + len(header)}"):
        read(*header, *rows)


@pytest.mark.parametrize(
    "lines, cause",
    [
        (["name,x,y", *ROWS, "Yhteensä,52.5,30.25"], "sums .* line 6"),
        (["name,x,y", *ROWS, ",13.125,7.5625"], "means .* line 6"),
        ([*BARE, "52.5,30.25"], "sums .* line 5"),
        (["name,x,y", *ROWS[:2], "Subtotal,17.5,13", *ROWS[2:]], "summary .* line 4"),
        (["name x y", "trap 1 6.5 6", "trap 2 11 7"], "more cells .* line 2"),
        (["x y depth", "6.5 6 1", "7 1", "15 8 1"], "fewer cells .* line 3"),
        (["x (µm),y (µm)", *BARE], "in µm"),
        (["x\ty", "512\t1.024", "520\t1.030"], "may mean 1.024 or 1024"),
        (["1,2,3", "4,5,6"], r"shape \[2, 3\]"),
    ],
)
def test_what_is_unclear_is_refused(read, lines, cause):
    with pytest.raises(CalibrationError, match=cause):
        read(*lines)


def test_a_site_at_the_sum_or_the_mean_of_the_others_is_still_a_site(read):
    assert len(read("0,0", "0,5", "5,0", "5,5")) == 4
    assert len(read("A,0,5", "B,10,5", "C,5,0", "D,5,10", "E,5,5")) == 5


def test_each_line_that_is_left_out_is_named(read, caplog):
    assert read("x,y", *BARE, "# 1,2", "", "Total,52.5,30.25", "by Python") == SITES
    assert all(f"line {number}" in caplog.text for number in (6, 8, 9))


@given(
    st.lists(st.tuples(st.integers(0, 10**5), st.integers(0, 10**5)), min_size=1, max_size=3),
    st.sampled_from([(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ",")]),
    st.permutations(["x", "y", "name", "depth"]),
    st.lists(st.sampled_from(["A", "7", "b2", "Mar-1"]), min_size=3, max_size=3),
)
def test_any_list_reads_back_in_any_notation_and_order_of_columns(read, hundredths, marks, titles, names):
    (separator, decimal), sites = marks, [[y / 100, x / 100] for y, x in hundredths]
    rows = [
        {"x": f"{x:.2f}", "y": f"{y:.2f}", "name": name, "depth": "1.5"}
        for (y, x), name in zip(sites, names, strict=False)
    ]
    lines = [separator.join(row[title].replace(".", decimal) for title in titles) for row in rows]
    assert read(separator.join(titles), *lines, order=None) == sites


@given(st.text(' \t\n,;."#-e019xy'))
def test_any_text_gives_sites_or_an_explanation(read, text):
    try:
        assert all(len(site) == 2 for site in read(text))
    except CalibrationError as error:
        assert "sites.csv" in str(error)
