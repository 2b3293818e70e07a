"""The one reader gives each kind of table its values, or refuses what could be read two ways."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado import CalibrationError, FrameError, MikadoError
from mikado.analysis.data.parameter_table import read_parameter_table
from mikado.contract.wire.keys import read_key
from mikado.files.labels import read_labels
from mikado.files.remarks import forget_remarks
from mikado.files.site_list import read_sites
from mikado.files.tables.kind import Kind
from mikado.files.tables.sheet import Sheet
from mikado.files.tables.table import read_table
from mikado.limits import MAX_SITES
from mikado.text import decode_text


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


def settings(separator, cells):
    return f"shot{separator}x\n" + "".join(f"{k}{separator}{cell}\n" for k, cell in enumerate(cells))


@given(
    st.text(st.characters(categories=["L", "N"]) | st.sampled_from(",; \n")),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_unicode_text_comes_back(text, encoding):
    assert decode_text(f"x{text}".encode(encoding)) == f"x{text}"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["t (µs)", "Höhe", "angle (°)"])
def test_a_header_keeps_its_letters(saved, name, encoding):
    assert read_parameter_table(saved(f"shot,{name}\n0,5\n", encoding))[name].tolist() == [5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_may_have_been_saved_by_notepad(saved, encoding):
    assert read_key(saved(f'# clé\r\ncurve\r\n  public-key = "{"k" * 40}"\r\n', encoding)) == b"k" * 40


def test_a_title_in_an_unknown_code_page_is_no_obstacle(saved):
    assert read_sites(saved("、トラップ\nx,y\n1,2\n", "cp932"), None).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("separator", "cells"),
    [
        (",", ["500", '"1,000"', '"2,500"', '"10,000"']),
        (",", ['"10,000"', '"25,000"']),
        ("\t", ["10,000", "25,000"]),
        ("\t", ["500", "1.250"]),
        ("\t", ["0", "10.000", "20.000"]),
        (";", ["12.500", "25.000"]),
        (";", ["50", "12,500"]),
    ],
)
def test_a_mark_that_may_group_thousands_is_refused(saved, separator, cells):
    with pytest.raises(MikadoError, match="which may mean"):
        read_parameter_table(saved(settings(separator, cells)))


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", ["0.5", '"1,000"'], [0.5, 1000]),
        (",", ['"1,000"', '"1,000,000"'], [1000, 10**6]),
        (",", ["500", "1.250"], [500, 1.25]),
        (";", ["0,5", "1.000", "1 000", "1,250"], [0.5, 1000, 1000, 1.25]),
        (";", ["80,125", "80,250"], [80.125, 80.25]),
        ("\t", ["1.250", "2.500"], [1.25, 2.5]),
        ("\t", ["1", "1.125"], [1, 1.125]),
    ],
)
def test_a_mark_that_the_table_explains_is_read(saved, separator, cells, values):
    assert read_parameter_table(saved(settings(separator, cells)))["x"].tolist() == values


@pytest.mark.parametrize(("separator", "mark"), [(";", "."), ("\t", ",")])
def test_three_decimals_that_are_no_round_thousands_are_read_with_a_remark(saved, separator, mark, caplog):
    forget_remarks()
    table = read_parameter_table(saved(settings(separator, [f"551{mark}588", f"552{mark}000"])))
    assert table["x"].tolist() == [551.588, 552] and "If it means 551588" in caplog.text


def test_such_a_column_speaks_for_round_settings_unless_they_look_like_thousands(saved):
    assert read_parameter_table(saved("shot;x;y\n0;12.500;733.895\n"))["x"].tolist() == [12.5]
    with pytest.raises(MikadoError, match=r"1\.000, which may mean"):
        read_parameter_table(saved("shot;x;y\n0;500;733.895\n1;1.000;733.895\n"))


def test_with_both_marks_between_commas_the_point_is_taken_for_the_decimal_one(saved, caplog):
    table = read_parameter_table(saved('shot,x,n\n0,80.125,"12,345"\n'))
    assert table.iloc[0].tolist() == [0, 80.125, 12345] and "If it means 80125" in caplog.text


def test_columns_that_disagree_on_the_decimal_mark_explain_nothing(saved):
    with pytest.raises(MikadoError, match="1,250, which may mean"):
        read_parameter_table(saved("shot;power;version;t\n0;0,5;1.2;1,250\n"))


@pytest.mark.parametrize("cells", [["(1.5)", "(2)", "3"], ["1.5-", "2-", "3"]])
def test_an_accountants_minus_does_not_turn_numbers_into_text(saved, cells):
    with pytest.raises(MikadoError, match="among the numbers of x, on line 2"):
        read_parameter_table(saved(settings(",", cells)))


def test_settings_that_look_like_comments_or_totals_are_kept(saved):
    table = read_parameter_table(saved("mode,shot\nrun # 3,12#1\nmax,12#2\n"))
    assert table.to_dict("list") == {"shot": ["12#1", "12#2"], "mode": ["run # 3", "max"]}


def test_two_spellings_of_a_setting_are_pointed_out(saved, caplog):
    assert read_parameter_table(saved(settings(",", ["up", "Up"])))["x"].tolist() == ["up", "Up"]
    assert "'up' and 'Up'" in caplog.text


@pytest.mark.parametrize("remarks", [['"dim', "ok", "ok"], ['"dim', "ok", '"x'], ['"', '"', "ok"]])
def test_a_stray_quotation_mark_swallows_no_row(saved, remarks):
    with pytest.raises(MikadoError, match="quotation mark that is not closed on line 2"):
        read_parameter_table(saved(settings(",", remarks)))


@pytest.mark.parametrize("header", ["X,Y", "CENTERX,CENTERY", "XPOS,YPOS", "COLUMN (PX),ROW (PX)"])
def test_a_header_may_be_in_capitals(saved, header):
    assert read_sites(saved(f"{header}\n1,2\n"), None).tolist() == [[2, 1]]


def test_the_names_that_have_a_meaning_may_be_in_capitals(saved):
    assert list(read_parameter_table(saved("SCAN,SHOT,T\n0,0,1\n"))) == ["shot", "scan", "T"]
    with pytest.raises(CalibrationError, match="camera's pixels"):
        read_sites(saved("x (µm),y (µm)\n1,2\n".upper()), None)


@pytest.mark.parametrize("separator", ",; ")
def test_the_numbers_in_a_title_or_a_footer_make_no_row(saved, separator):
    text = f"Run of 3 May 2026\n4{separator}5\nDate and Time: Fri Dec 25 2026\nGain: 300\n"
    assert read_sites(saved(text), "x,y").tolist() == [[5, 4]]


def test_a_list_past_its_limit_is_refused_before_a_line_is_cut(saved, monkeypatch):
    monkeypatch.delattr(Sheet, "cut")
    with pytest.raises(CalibrationError, match="limit of 250,000 sites"):
        read_sites(saved("x,y\n" + "1,2\n" * (MAX_SITES + 1000)), None)


@pytest.mark.parametrize(
    "text", [",a,b\n0,True,False\n1,False,False\n2,True,True\n", "1,0,5\n0,0,6\n1,1,7\n"]
)
def test_labels_may_be_truth_values_and_be_numbered_in_any_column(saved, text):
    assert read_labels(saved(text)).tolist() == [[1, 0], [0, 0], [1, 1]]


@pytest.mark.parametrize("text", ["1,,0\n0,,0\n1,,1\n", "1,1,\n0,1,\n1,0,1\n", "1,0,1\n,1,\n1,1,0\n"])
def test_empty_cells_never_move_labels_to_other_sites(saved, text):
    with pytest.raises(CalibrationError, match=r"column 2|line [23]"):
        read_labels(saved(text))


@pytest.mark.parametrize(("header", "said"), [("s2,s10,s11", False), ("s10,s11,s2", True)])
def test_titles_of_labels_that_are_out_of_order_are_pointed_out(saved, caplog, header, said):
    assert read_labels(saved(f"{header}\n1,0,0\n1,1,0\n")).tolist() == [[1, 0, 0], [1, 1, 0]]
    assert ("order of the sites" in caplog.text) == said


def test_a_table_may_mix_names_and_numbers_under_its_header(saved):
    def positions(titles):
        return [titles.index(title) for title in ("x (µm)", "y (µm)")] if "y (µm)" in titles else []

    text = "Traps\nname;x (µm);y (µm);zone\n007;1,5;-2;storage\nB;3;4;\nTotal;4,5;2;\n"
    table = read_table(saved(text, "cp1252"), Kind("traps", headers=(positions,)))
    names, _, _, zones = table.texts()
    assert (names, zones) == (["007", "B"], ["storage", ""])
    assert table.numbers(table.header.keys).tolist() == [[1.5, -2], [3, 4]]


@given(
    st.lists(st.lists(st.integers(0, 2000), min_size=1, max_size=5), min_size=1).filter(
        lambda groups: any(len(group) > 1 for group in groups)
    ),
    st.sampled_from([",", ", ", ";", "\t", " "]),
    st.sampled_from(["", "# pairs\n", "Groups of Tuesday\n\n"]),
)
def test_rows_may_differ_in_length(saved, groups, separator, title):
    text = title + "".join(separator.join(map(str, group)) + "\n" for group in groups)
    assert [row.tolist() for row in read_table(saved(text), Kind("groups")).ragged_numbers()] == groups


def test_a_word_among_rows_of_any_length_is_refused(saved):
    with pytest.raises(FrameError, match="'x' on line 2"):
        read_table(saved("0,1\n2,x,4\n5,6\n"), Kind("groups")).ragged_numbers()


def test_an_array_of_sites_has_the_same_limit(tmp_path):
    np.save(tmp_path / "sites.npy", np.zeros((MAX_SITES + 1, 2), "u1"))
    with pytest.raises(CalibrationError, match="limit of 250,000 sites"):
        read_sites(tmp_path / "sites.npy", "x,y")
