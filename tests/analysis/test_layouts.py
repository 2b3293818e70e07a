"""Headers that are unpacked many at once give the same as those that are unpacked one by one."""

import sqlite3
from contextlib import closing

import msgpack
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from lab_scene import small_array
from mikado import MikadoError
from mikado.analysis import collect_results, open_results
from mikado.analysis.data.sources.layouts import unpack_alike
from mikado.contract.wire import Result, pack
from mikado.recording import schema

leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-200, 300),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(allow_nan=False),
    st.text("a\0é", max_size=2),
    st.binary(max_size=2),
)
values = leaves | st.lists(leaves, max_size=2) | st.dictionaries(st.sampled_from("xy"), leaves)


def of_row(value, row):
    if isinstance(value, dict):
        return {key: of_row(each, row) for key, each in value.items()}
    if isinstance(value, list):
        return [of_row(each, row) for each in value]
    if isinstance(value, np.ndarray):
        return value[row].tobytes() if value.ndim == 2 else value.tolist()[row]
    return value


@settings(deadline=None)
@given(st.lists(st.dictionaries(st.sampled_from("ab"), values), min_size=1, max_size=6))
def test_any_headers_come_back_as_they_were(headers):
    packed, found = [msgpack.packb(header) for header in headers * 30], {}
    for places, alike in unpack_alike(packed, "ab"):
        for row, place in enumerate(places):
            found[place] = alike[row] if isinstance(alike, list) else of_row(alike, row)
    assert [msgpack.packb(found[place]) for place in range(len(packed))] == packed


def eventful_headers(calibration, label):
    rng, sites = np.random.default_rng(0), len(calibration.sites)
    for frame in range(3000):
        shot, image = divmod(frame, 2)
        header = {"run": "a", "camera": "top", "frame": frame, "shot": label(shot), "image": image}
        header["parameters"] = {"x": shot % 7 / 2, "n": shot % 200, "gate": ["X", "Y", 3][shot // 500 - 1]}
        if rng.random() < 0.1:
            yield header | {"status": "refused", "calibration": None, "flags": []}
            continue
        atoms = rng.choice(3, sites, p=[0.5, 0.49, 0.01]).astype(np.uint8)
        light = rng.random(sites, np.float32).tobytes()
        header |= {"status": "ok", "calibration": calibration.identity, "occupied": (atoms > 0).tobytes()}
        header |= {
            "brightness": light,
            "probability": light,
            "shift": rng.random(2).tolist(),
            "threshold": 0.5,
        }
        header |= {"flags": ["poor_fit"] * (frame % 11 == 0), "lost": int(frame % 97 == 0)}
        yield header | ({"occupation": atoms.tobytes()} if atoms.max() > 1 else {})


@pytest.mark.parametrize("label", [int, "shot {}".format])
def test_a_long_recording_opens_like_its_results(tmp_path, label):
    calibration, path = small_array(), tmp_path / "run.sqlite"
    headers = list(eventful_headers(calibration, label))
    with closing(sqlite3.connect(path)) as database:
        database.executescript(schema.TABLES)
        database.execute(
            "INSERT INTO calibrations VALUES (?, ?)", (calibration.identity, calibration.to_bytes())
        )
        database.executemany(
            "INSERT INTO results (time, header) VALUES (1, ?)", [(pack(h),) for h in headers]
        )
        database.commit()
        data, expected = open_results(path), collect_results(map(Result, headers), calibration=calibration)
        xr.testing.assert_equal(data.drop_vars("published").compute(), expected.compute())
        assert set(data["gate"].values) == {3, "X", "Y"} and data["occupation"].max() == 2
        database.execute("UPDATE results SET header = ?", (pack(headers[5]),))
        database.commit()
    with pytest.raises(MikadoError, match="has changed"):
        data["brightness"].load()
