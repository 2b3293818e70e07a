import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from mikado import Calibration, CalibrationError, MikadoError
from mikado.calibration import storage

TYPED = Path(__file__).parent.parent / "fixtures" / "calibration-v1.toml"
TEXT = TYPED.read_text("utf-8")


def test_a_typed_file_of_version_1_keeps_its_meaning_and_identity():
    calibration = Calibration.load(TYPED)
    assert calibration.identity == "c0ad1a87d161498d"
    assert calibration.lattice_shape == (4, 5)
    assert calibration.sites[[0, 1, 5]].tolist() == [[9.5, 10.25], [9.0, 16.25], [15.5, 10.75]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_saved_by_notepad_read_the_same(encoding, line_end):
    saved = (TEXT + "# 20 µs\n").replace("\n", line_end).encode(encoding)
    assert Calibration.from_bytes(saved) == Calibration.load(TYPED)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "gain = 2.5",
            "gain = -2.5",
            r"camera.gain = -2.5: it should be greater than 0 \(counts per photoelectron\)",
        ),
        ("gain = 2.5", "gian = 2.5", "camera.gian = 2.5: unknown key. Did you mean gain?"),
        ("gain = 2.5", "", "camera.gain is missing. Add it"),
        ("gain = 2.5", "gain = 2,5", "line 7.*'gain = 2,5'.*decimal points"),
        ("gain = 2.5", "gain = nan", "camera.gain = nan"),
        ("gain = 2.5", "gain = true", "camera.gain = True: it should be a number"),
        ('"gaussian"', '"lorentz"', "psf.kind = 'lorentz': it should be 'gaussian', 'airy'"),
        ("hwhm = 1.5", "hwhm = 400", "hwhm = 400 .* Give it in pixels"),
        ("[40, 44]", "[44, 20]", r"site 2 at \[8.5, 22.25\] lies outside camera.shape = \[44, 20\]"),
        ("[4, 5]", "[4000, 5000]", "over 250,000 sites"),
        ("[-0.5, 6.0]", "[12.0, 1.0]", "parallel"),
        ("[psf]", "[sites]\npositions = [[5, 5]]\n[psf]", "give the sites once"),
        ("[psf]", "[sites]\npositions = [[5, 5], [5, 5]]\n[psf]", r"lists \[5.0, 5.0\] more than once"),
        ("[psf]", "[sites]\npositions = [[5, 5], [6]]\n[psf]", "sites.positions = .* rows of equal length"),
        ("version = 1", "version = 4", "version = 4.*Upgrade"),
    ],
)
def test_a_mistake_is_explained_with_its_key_value_and_cure(right, wrong, message):
    with pytest.raises(CalibrationError, match=f"^cal.toml.*{message}") as caught:
        Calibration.from_bytes(TEXT.replace(right, wrong).encode(), "cal.toml")
    assert "\n" not in str(caught.value)


def test_identity_follows_the_content_alone():
    calibration = Calibration.load(TYPED)
    retyped = TEXT.replace("100.0", "100  # counts").replace("spread = 0.1", "").replace("version = 1", "")
    assert Calibration.from_bytes(retyped.encode()).identity == calibration.identity
    wider = calibration.model_copy(update={"psf": calibration.psf.replace(hwhm=1.5001)})
    assert wider.identity != calibration.identity and wider != calibration


def test_a_calibration_cannot_be_changed():
    calibration = Calibration.load(TYPED)
    with pytest.raises(ValidationError):
        calibration.camera.gain = 3
    with pytest.raises(ValueError, match="read-only"):
        calibration.sites[0] = 0


@given(seed=st.integers(0, 1000), count=st.integers(1, 30), note=st.text())
def test_every_section_survives_the_npz_file(seed, count, note):
    random = np.random.default_rng(seed)
    calibration = Calibration.load(TYPED).replace(
        lattice=None,
        site_list={"positions": np.column_stack([np.arange(count) + 3, random.uniform(3, 30, count)])},
        psf={"kind": "measured", "hwhm": 1, "samples": random.random((13, 13)), "oversampling": 2},
        signal={"brightness": 50, "site_brightness": random.uniform(40, 60, count)},
        pixels={"origin": (1, 2), "shape": (35, 36), "background": random.random((36, 35)).T, "masked": []},
        decision={"threshold": 0.4, "scores": [0, 1], "log_odds": [-9, 9]},
        fit={
            "frames": 9,
            "drift": 0,
            "filling": random.random(count),
            "misfit_limit": 2,
            "error_rate": 0,
            "notes": [note],
        },
    )
    again = Calibration.from_bytes(calibration.to_bytes())
    assert again == calibration and again.identity == calibration.identity


@given(data=st.data())
def test_a_damaged_file_is_refused_or_still_the_same(data):
    calibration = Calibration.load(TYPED).replace(lattice=None, site_list={"positions": [[5, 5], [9, 9]]})
    content = bytearray(calibration.to_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        assert Calibration.from_bytes(bytes(content)) == calibration
    except CalibrationError as error:
        assert "\n" not in str(error)


def with_member(name, content):
    buffer = io.BytesIO(Calibration.load(TYPED).to_bytes())
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def test_the_size_limit_holds_after_decompression(monkeypatch):
    monkeypatch.setattr(storage, "MAX_CALIBRATION_BYTES", 2**20)
    with pytest.raises(CalibrationError, match="limit of 1 MiB"):
        Calibration.from_bytes(with_member("pixels.offset.npy", bytes(2**21)))


@pytest.mark.parametrize(("dtype", "shape"), [("|O", (1,)), ("<f8", (10**6, 10**6))])
def test_pickles_and_impossible_shapes_are_refused(dtype, shape):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": dtype, "fortran_order": False, "shape": shape})
    with pytest.raises(CalibrationError, match="damaged"):
        Calibration.from_bytes(with_member("signal.site_brightness.npy", member.getvalue()))


def test_a_newer_npz_and_other_files_are_named_for_what_they_are(tmp_path):
    with pytest.raises(CalibrationError, match="Upgrade"):
        Calibration.from_bytes(storage.encode(json.dumps({"version": 4}), {}))
    np.savez(tmp_path / "frames.npz", frames=np.zeros((2, 3, 3)))
    with pytest.raises(CalibrationError, match="not a calibration"):
        Calibration.load(tmp_path / "frames.npz")
    with pytest.raises(CalibrationError, match=r"cannot read .*missing\.toml"):
        Calibration.load(tmp_path / "missing.toml")


def test_a_failed_save_leaves_nothing_behind(tmp_path):
    (tmp_path / "taken.npz").mkdir()
    for name in "taken.npz", "nowhere/cal.npz", "cal.toml":
        with pytest.raises(MikadoError, match="cannot"):
            Calibration.load(TYPED).save(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["taken.npz"]
