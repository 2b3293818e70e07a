from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mikado import Detection, MikadoError
from mikado.contract.wire import ProtocolError, Result, ResultError, decode_frame, pack, unpack
from mikado.contract.wire.endpoints import as_seen_from, full_endpoint, is_local
from mikado.contract.wire.results import detection_fields, grid_fields
from patterns import pattern, picture
from wire_strategies import maps

SAMPLES = Path(__file__).parent.parent / "fixtures" / "wire"


def sample(name):
    """Each file is a msgpack array of a message's parts."""
    return msgpack.unpackb((SAMPLES / f"{name}-v1.msgpack").read_bytes())


def test_the_sample_messages_still_read():
    frame, result = decode_frame(sample("frame")), Result.from_bytes(sample("result")[1])
    assert np.abs(frame.pixels.astype(int) - picture(7)).max() <= 1
    assert (frame.shot, frame.image) == (result.shot, result.image) == ("scan-7", 1)
    np.testing.assert_array_equal(result.grid(), pattern(7).reshape(6, 6))
    assert result.atoms == pattern(7).sum() == (result.probability > 0.5).sum()
    assert result.occupation.tolist() == pattern(7).astype(int).tolist()
    assert result.brightness[result.occupied] == pytest.approx(400, rel=0.1)
    assert unpack(sample("heartbeat")[1])["counts"]["ok"] == 1


@pytest.mark.parametrize("name", ["occupied", "occupation", "brightness", "probability", "atoms", "shift"])
def test_a_failed_result_never_reads_as_no_atoms(name):
    with pytest.raises(ResultError, match="shape"):
        getattr(Result.from_bytes(sample("refusal")[1]), name)


@given(st.lists(st.integers(0, 8), min_size=1, max_size=30))
def test_numbers_of_atoms_travel_beside_the_keys_that_older_clients_read(atoms):
    occupied, zeros = np.array(atoms) > 0, np.zeros(len(atoms))
    detection = Detection(occupied, zeros, zeros, np.zeros(2), 1.0, 1.0, (), occupation=np.array(atoms))
    result = Result.from_bytes(pack(detection_fields(detection)))
    assert result.occupation.tolist() == atoms
    assert (result.fields["occupied"], result.atoms) == (bytes(min(n, 1) for n in atoms), occupied.sum())
    assert ("occupation" in result.fields) == (max(atoms) > 1)


def test_sites_that_leave_holes_in_their_grid_find_their_places():
    fields = {"status": "ok", "occupied": bytes([1, 0, 1]), "brightness": np.float32([5, 0, 7]).tobytes()}
    result = Result(fields | grid_fields(np.array([[1, 1], [0, 0], [0, 1]]), (2, 2)))
    assert result.grid().tolist() == [[False, True], [False, True]]
    assert result.grid("occupation").tolist() == [[0, 1], [0, 1]]
    np.testing.assert_array_equal(result.grid("brightness"), [[0, 7], [np.nan, 5]])
    with pytest.raises(MikadoError, match="not a lattice"):
        Result(fields).grid()


@given(maps(["v", "status", "sequence", "occupied", "occupation", "brightness", "flags", "run"]))
def test_a_damaged_result_is_refused_or_whole(changes):
    try:
        result = Result.from_bytes(pack(unpack(sample("result")[1]) | changes))
    except ProtocolError:
        return
    assert not result.ok or len(result.occupied) == len(result.occupation) == len(result.brightness) == 36


@pytest.mark.parametrize("text", ["5555", " localhost:5555", "127.0.0.1:5555", "tcp://127.0.0.1:5555"])
def test_short_addresses_are_completed(text):
    assert full_endpoint(text) == "tcp://127.0.0.1:5555"


@pytest.mark.parametrize("text", ["", "tcp://host", "udp://a:1", "a:70000", "a:0", "tcp://127.0.0.1:1;b:2"])
def test_a_bad_address_is_explained(text):
    with pytest.raises(MikadoError, match="Write it like"):
        full_endpoint(text)


def test_only_loopback_counts_as_local():
    assert all(map(is_local, ["tcp://127.0.0.1:1", "tcp://[::1]:1", "ipc://a"]))
    assert not any(map(is_local, ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://127.example:1"]))
    assert as_seen_from("tcp://*:2", "tcp://lab-pc:1") == "tcp://lab-pc:2"
