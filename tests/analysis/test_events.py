"""Expressions, groups, and the probability of an event as read and corrected."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from analysis_scenes import covers, dataset, histories, misread
from mikado import MikadoError
from mikado.analysis import bit_strings, scan
from mikado.analysis.events.logic import Filled, chance, holds
from mikado.analysis.events.parser import parse

ATOMS = np.random.default_rng(0).random((600, 3, 6)) < 0.6
X = np.tile([1.0, 2.0, 3.0], 200)
DATA = dataset(ATOMS, 3, x=X)
PAIRS = [[0, 1], [3, 2], [4, 5]]
FALSE, MISSED = np.array([[0.01], [0.06], [0.02]]), np.array([[0.02], [0.12], [0.01]])
RATES = {"by_image": {k: {"false_positive": FALSE[k, 0], "false_negative": MISSED[k, 0]} for k in range(3)}}

TERMS = [Filled(image, member) for image in range(2) for member in range(2)]
CASES = np.array(list(itertools.product((False, True), repeat=len(TERMS))))
expressions = st.recursive(
    st.sampled_from([f"image{term.image}[{term.member}]" for term in TERMS]),
    lambda inner: st.one_of(
        inner.map("~{}".format),
        inner.map("( {})".format),
        st.tuples(inner, st.sampled_from(["&", " | ", "^ "]), inner).map("".join),
    ),
    max_leaves=10,
)


def parsed(text):
    return parse(text, lambda name: int(name[-1]), "the event")


def by_python(text):
    return eval(text, {"image0": CASES.T[:2], "image1": CASES.T[2:]})


@given(expressions)
def test_an_expression_means_what_it_does_in_python(text):
    assert (holds(parsed(text), dict(zip(TERMS, CASES.T, strict=True))) == by_python(text)).all()


@given(expressions, st.lists(st.floats(-0.5, 1.5), min_size=4, max_size=4))
def test_a_chance_is_the_sum_over_all_cases(text, chances):
    weights = np.where(CASES, chances, np.subtract(1, chances)).prod(1)
    found = chance(parsed(text), dict(zip(TERMS, np.array(chances), strict=True)))
    assert found == pytest.approx(weights @ by_python(text), abs=1e-7)


@settings(max_examples=40, deadline=None)
@given(st.text("image012[]()~&|^ _.'²", max_size=25) | st.text(max_size=10))
def test_any_text_is_counted_or_refused_plainly(text):
    try:
        scan(DATA, event=text, groups=PAIRS)
    except MikadoError as error:
        assert str(error).rstrip('"').endswith(".")


def test_events_equal_a_plain_count_and_have_loading_and_survival_as_cases():
    first, second, third = ATOMS.transpose(1, 0, 2)
    found = scan(DATA, "x", event="~image0 | image2", given="image1").to_dict()
    counted = [(~first | third)[x == X][second[x == X]].mean() for x in (1, 2, 3)]
    assert [point["probability"]["value"] for point in found["points"]] == counted
    assert (found["event"], found["given"], found["images"]) == ("~image0 | image2", "image1", [0, 1, 2])
    for name, images, asked in ("survival", (0, 2), {"given": "image0"}), ("loading", 2, {}):
        old, new = scan(DATA, "x", images=images).data, scan(DATA, "x", event="image2", **asked).data
        assert all((old[name + end] == new["probability" + end]).all() for end in ("", "_low", "_high"))


def test_groups_are_pooled_or_each_get_a_curve():
    a, b = (ATOMS[..., np.transpose(PAIRS)[k]] for k in (0, 1))
    event, condition = a[:, 1] & ~b[:, 1], a[:, 0] & b[:, 0]
    asked = {"event": "image1[0] & ~image1[1]", "groups": PAIRS}
    for text in "image0[0] & image0[1]", "image0":
        assert scan(DATA, given=text, **asked).data["probability"] == event[condition].mean()
    each = scan(DATA, curves="site", sites=range(2, 6), **asked).data
    assert each["group_sites"].values.tolist() == ["3 2", "4 5"]
    assert each["probability"].values.tolist() == event.mean(0)[1:].tolist()
    named = scan(DATA, curves={"left": range(5)}, **asked).data
    assert named["probability"].sel(group="left") == event[:, :2].mean()


def test_an_array_counts_like_its_expression_and_a_masked_image_is_no_empty_one():
    readings = ATOMS.astype(float)
    readings[::2, 1] = np.nan
    data = dataset(readings, x=X)
    filled = data["occupied"] == 1
    asked = scan(data, "x", event=~filled.sel(image=1).T, given=filled.sel(image=0), sites=[4, 1]).data
    xr.testing.assert_equal(asked, scan(data, "x", event="~image1", given="image0", sites=[4, 1]).data)
    many = DATA["occupied"].sel(image=0).sum("site") > 3
    assert scan(DATA, event="image1", given=many).data["probability"] == ATOMS[many, 1].mean()


FILLED = DATA["occupied"].sel(image=0) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"event": "image0 and image1"}, "character 8.*Write & for and"),
        ({"event": "(image0"}, "ends where .* closing"),
        ({"event": "__import__('os')"}, "no image is called"),
        ({"event": "image3"}, "no image 3"),
        ({"event": "(" * 99 + "image0" + ")" * 99}, "nested"),
        ({"event": "image0 & " * 300 + "image0"}, "over the limit"),
        ({"event": "image0[1]"}, "--groups"),
        ({"event": "image0", "groups": PAIRS}, r"Write image0\[0\]"),
        ({"event": "image0[2]", "groups": PAIRS}, "a group has 2 sites"),
        ({"event": "image0[0]", "groups": [[0, 1], [2]]}, "equally long"),
        ({"event": "image0[0]", "groups": [[0, 6]]}, "site 6"),
        ({"event": "image0[0]", "groups": [[1, 1]]}, "twice"),
        ({"event": "image0[0]", "groups": [[0, 1], [0, 1]]}, "repeats"),
        ({"event": "image0[0] & image0[1]", "groups": [[0, 2, 3], [1, 4, 5]]}, "numbers the lines"),
        ({"event": "image0", "images": 1}, "its own images"),
        ({"given": "image0"}, "belong to an event"),
        ({"event": DATA["occupied"].sel(image=0)}, "not truth values"),
        ({"event": DATA["occupied"] == 1}, "runs over image"),
        ({"event": FILLED[::-1]}, "another order"),
        ({"event": FILLED, "correct": RATES}, "cannot be corrected"),
        ({"event": "image2", "correct": {"by_image": {0: RATES["by_image"][0]}}}, "not on image 2"),
        ({"event": "image1", "filled": {1: [0]}, "correct": RATES}, "--given"),
        ({"correct": RATES}, "loss is unknown"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(MikadoError, match=words):
        scan(DATA, **arguments)


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n3,2\n4,5\n",
        "\ufeffcontrol;target\r\n0;1\r\n3;2\r\n\r\n4;5\r\n",
        "# pairs\n0.0e+00 1.0e+00\n3.0e+00 2.0e+00\n4.0e+00 5.0e+00\n",
        "pair,a,b\n1,0,1\n2,3,2\n3,4,5\n",
        ",0,1\n0,0,1\n1,3,2\n2,4,5\n",
        "left,0,1\nmiddle,3,2\nright,4,5\n",
    ],
)
def test_groups_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "pairs.csv").write_bytes(text.encode())
    found = scan(DATA, event="image0[1]", groups=tmp_path / "pairs.csv", curves="site").data
    assert found["group_sites"].values.tolist() == ["0 1", "3 2", "4 5"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n2,3,4\n", "group of 3 sites.*line 2"),
        ("0,1\n2,3.5\n", "no site's number on line 2"),
        ("0,1\n2,9\n", "line 2 of .* site 9"),
        ("pairs\n", "holds no groups"),
    ],
)
def test_a_spoilt_file_of_groups_is_refused_by_its_line(tmp_path, text, words):
    (tmp_path / "pairs.csv").write_text(text)
    with pytest.raises(MikadoError, match=words):
        scan(DATA, event="image0[1]", groups=tmp_path / "pairs.csv")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(expressions, expressions)
def test_a_correction_undoes_exactly_the_expected_errors(event, condition):
    """Each true pattern is read in every way, as often as rates of a quarter and a half would have it."""
    rates = {"false_positive": 0.25, "false_negative": 0.5}
    true = CASES[[0, 3, 3, 5, 6, 9, 10, 12, 15]]
    chances = np.where(true[:, None], 0.5, np.where(CASES, 0.25, 0.75)).prod(2)
    read = np.repeat(CASES, np.rint(256 * chances.sum(0)).astype(int), axis=0)
    asked = {"event": event, "given": f"({condition}) | image0[0] | ~image1[1]", "groups": [[0, 1]]}
    truth = scan(dataset(true.reshape(-1, 2, 2)), **asked).data["probability"]
    found = scan(dataset(read.reshape(-1, 2, 2)), correct=rates | {"loss": 0.1}, **asked)
    assert found.data["probability"] == pytest.approx(float(truth), abs=1e-9)


@pytest.mark.parametrize("corrected", [False, True])
def test_a_paritys_intervals_cover_where_the_pairs_of_a_shot_fluctuate_together(corrected):
    rng, x = np.random.default_rng(1), np.arange(600).repeat(20)
    first = rng.random((len(x), 15)) < 0.5
    odd = rng.random(first.shape) < rng.uniform(0, 0.4, (len(x), 1))
    present = rng.random((len(x), 30)) < 0.8
    atoms = np.stack([present, present & np.stack([first, first ^ odd], 2).reshape(-1, 30), present], 1)
    data = dataset(misread(rng, atoms, FALSE, MISSED) if corrected else atoms, x=x)
    asked = {
        "event": "image1[0] ^ image1[1]",
        "given": "image0 & image2",
        "groups": np.arange(30).reshape(-1, 2),
    }
    points = scan(data, "x", correct=RATES if corrected else None, **asked).data
    assert covers(points, "probability", 0.2).mean() == pytest.approx(0.683, abs=0.06)
    assert points["probability"].mean() == pytest.approx(0.2, abs=0.005)


def test_survival_is_corrected_in_shots_that_were_selected_by_their_first_image():
    rng, rates = np.random.default_rng(2), {"false_positive": 0.1, "false_negative": 0.05, "loss": 0}
    data = dataset(misread(rng, histories(rng, 100_000, 3, 0.4, 0.7), 0.1, 0.05))
    found = scan(data, filled={0: [0, 1]}, empty={0: [2]}, correct=rates).data
    assert found["survival"] == pytest.approx(0.7, abs=0.015)


def test_bit_strings_by_setting_for_groups_under_a_condition():
    found = bit_strings(DATA, image=1, by="x", groups=PAIRS, given="image0").data
    for bits, event in ("10", "image1[0] & ~image1[1]"), ("00", "~image1[0] & ~image1[1]"):
        same = scan(DATA, "x", event=event, given="image0", groups=PAIRS).data
        for end in "", "_low", "_high":
            np.testing.assert_allclose(found["share" + end].sel(bits=bits), same["probability" + end])
    chosen = bit_strings(DATA, [5, 2], given="image0[0] & ~image1[1]").data
    kept = ATOMS[ATOMS[:, 0, 5] & ~ATOMS[:, 1, 2], 2]
    assert chosen["count"].sel(bits="01") == (~kept[:, 5] & kept[:, 2]).sum() and chosen.shots == len(kept)


def test_a_map_of_bit_strings_shows_also_where_a_parameter_has_one_setting():
    data = dataset(np.ones((4, 1, 2), bool), t=[0.0, 1, 0, 1], power=[3.0] * 4)
    corners = bit_strings(data, by=["t", "power"]).plot().axes[0].collections[0].get_coordinates()
    assert corners[[0, -1], [0, -1]].tolist() == [[-0.5, 2.5], [1.5, 3.5]]
