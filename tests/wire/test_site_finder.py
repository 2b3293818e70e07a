"""Numbers, ranges, names and zones in a list of sites."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado.contract.sites import SiteFinder
from mikado.errors import MikadoError

NAMED = SiteFinder(
    ["q3", "q1", "q2", "q10", "left arm", "(0,1)", "r1c2", "r2c2", "A08", "A09", "A10"],
    ["storage"] * 4 + ["gate zone"] * 2 + [""] * 5,
)
FROM_ONE = SiteFinder([str(k) for k in range(1, 11)])


@pytest.mark.parametrize(
    ("listed", "sites"),
    [
        ("0, 3 5-7", [0, 3, 5, 6, 7]),
        ("0-6/3", [0, 3, 6]),
        ("q10,q1,7", [3, 1, 7]),
        ("q1-q3", [1, 2, 0]),
        ("q1-q3/2", [1, 0]),
        ("A08-A10", [8, 9, 10]),
        ("r1c2-r2c2", [6, 7]),
        ("storage", [0, 1, 2, 3]),
        ("gate zone,left arm (0,1)", [4, 5, 4, 5]),
        ('"(0,1)",zone:"gate zone",number:2', [5, 4, 5, 2]),
        (["(0,1)", np.int64(2), "storage", "q1-q2"], [5, 2, 0, 1, 2, 3, 1, 2]),
        (4, [4]),
    ],
)
def test_a_list_gives_its_sites_in_order(listed, sites):
    assert NAMED.find(listed) == sites


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ("11", "no site 11. Give numbers from 0 to 10"),
        ("0-999999999", "no site 11"),
        ("Storage", "Is it 'storage'"),
        ("q1-q10", "called 'q4'"),
        ("zone:storage,7", "no zone is called '7'.*holds until"),
        ("nowhere", "The zones are storage, gate zone"),
        (" ", "cannot read"),
        ([1.5], "1.5 is no site"),
    ],
)
def test_an_unknown_site_is_refused(listed, message):
    with pytest.raises(MikadoError, match=message):
        NAMED.find(listed)


@pytest.mark.parametrize(
    ("finder", "listed"),
    [
        (FROM_ONE, "5"),
        (FROM_ONE, "2-4"),
        (FROM_ONE, "0-4"),
        (SiteFinder(["01", "02", "03"]), "1"),
        (SiteFinder(["a", "b", "c"], ["b", "b", "x"]), "b"),
        (SiteFinder(["a", "b", "c"], ["b", "b", "x"]), ["b"]),
        (SiteFinder(["a", "b", "c"], ["1", "1", "2"]), "1"),
        (SiteFinder(["0,1", "1,0", "1,1"]), "0,1"),
        (SiteFinder(["a1", "a2", "a1-a2"]), "a1-a2"),
        (SiteFinder(["a", "b", "0-1"]), "0-1"),
        (SiteFinder(["a", "name:a"]), "name:a"),
        (SiteFinder(["a", "a"]), "a"),
    ],
)
def test_a_word_with_two_meanings_is_refused(finder, listed):
    with pytest.raises(MikadoError, match=r"could be|is one name|is a name|all called"):
        finder.find(listed)


def test_a_prefix_or_a_type_says_which_meaning():
    assert FROM_ONE.find("name:2-4,7,number:0,5") == [1, 2, 3, 6, 0, 5]
    assert FROM_ONE.find(["5", 5]) == [4, 5]
    assert FROM_ONE.find("1-10") == list(range(10))  # there is no number 10
    assert SiteFinder(["0", "1", "2"]).find("1-2") == [1, 2]
    assert SiteFinder(["a", "b"], numbers=[4, 9]).find("b,4") == [9, 4]


texts = st.text('01a-,: "/', min_size=1, max_size=4).map(lambda text: text.strip(", ") or "a")


@given(st.data(), st.lists(texts, min_size=1, max_size=8, unique=True))
def test_any_sites_are_written_so_that_they_read_back(data, names):
    zones = data.draw(st.lists(texts, min_size=len(names), max_size=len(names)))
    sites = data.draw(st.sets(st.integers(0, len(names) - 1), min_size=1))
    finder = SiteFinder(names, zones)
    assert finder.find(finder.written(sites)) == sorted(sites)


@given(st.lists(texts.map(lambda text: text.replace('"', "a")), min_size=1, max_size=8, unique=True))
def test_a_typed_name_is_its_own_site_or_is_refused(names):
    finder = SiteFinder(names)
    for site, name in enumerate(names):
        assert finder.find(f'name:"{name}"') == finder.find([name]) == [site]
        try:
            assert finder.find(name) == [site]
        except MikadoError:
            continue
