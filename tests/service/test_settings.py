import codecs
from pathlib import Path

import msgpack
import pytest

from mikado import MikadoError
from mikado_server.service.calibrations.saved_changes import SavedChanges
from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.config import load_config
from patterns import CALIBRATION, REVERSED
from processes import mikado

FIXTURES = Path(__file__).parent.parent / "fixtures" / "service"
SAMPLE = FIXTURES / "service-v1.toml"


def test_the_sample_configuration_still_reads_and_flags_win():
    config = load_config(SAMPLE, {"method": "mikado", "policy": None})
    assert (config.method, config.policy, config.control) == ("mikado", "newest", "tcp://127.0.0.1:6002")
    assert config.frames == {"top": "tcp://127.0.0.1:6003", "side": "tcp://camera-pc:6004"}
    assert config.calibrations["second"] == FIXTURES / "fitted" / "second.npz"


@pytest.mark.parametrize("mark, encoding", [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16")])
def test_a_file_from_notepad_reads_the_same(tmp_path, mark, encoding):
    text = SAMPLE.read_text("utf-8")
    (tmp_path / "plain.toml").write_text(text, "utf-8")
    (tmp_path / "notepad.toml").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "notepad.toml") == load_config(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    "text, words",
    [
        ("version = 2", "Upgrade"),
        ("budget = 5", "Did you mean budget_ms"),
        ("method = 'best'", "one of mikado"),
        ("results = 'tcp://*:6000'", "--keys"),
        ("control = 'tcp://0.0.0.0:6000'", "--insecure"),
        ("metrics = '*:6000'\nkeys = 'k'", "plain HTTP"),
        ("frames = 'tcp://*:6000'", "camera's computer"),
        ("results = 5557", "given twice"),
        ("images_per_shot = 2", "shot_pause"),
        ("record_frames_mb = 2", "--record"),
        ('record = "C:\\temp\\new"', "backslash"),
        ("routes = [{image = 1, calibration = 'b'}]", "Choose among"),
        ("[psf]", "with -c"),
    ],
)
def test_a_mistake_names_its_cure(tmp_path, text, words):
    (tmp_path / "s.toml").write_text(text, "utf-8")
    with pytest.raises(MikadoError, match=words):
        load_config(tmp_path / "s.toml", {"calibrations": {"a": "cal.toml"}})


@pytest.mark.parametrize("flag", [{"insecure": True}, {"keys": "folder"}])
def test_keys_or_an_explicit_flag_allow_other_computers(flag):
    assert (
        load_config(None, {"calibrations": {"a": "c"}, "results": "*:6000", **flag}).results == "tcp://*:6000"
    )


@pytest.mark.parametrize(
    "flags, words", [(["--learn", "0"], "learn"), (["-c", "absent.toml"], "absent.toml")]
)
def test_serve_refuses_in_one_line(flags, words):
    done = mikado("serve", "--check", *flags)
    assert done.returncode == 1 and words in done.stderr and done.stderr.count("\n") == 1


def launched(calibration=CALIBRATION):
    return Setup({"default": Entry("default", calibration)}, {(None, None): "default"}, "mikado", {})


@pytest.fixture
def saved(tmp_path):
    (tmp_path / "live.state").write_bytes((FIXTURES / "live-v1.state").read_bytes())
    return tmp_path / "live.state"


def test_the_sample_state_still_reads(saved):
    setup = SavedChanges(saved, launched()).restore()
    assert setup.method == "binning"
    assert setup.named(None).calibration.sites == pytest.approx(REVERSED.sites)


def test_saved_state_never_overrides_another_calibration_or_comes_back_later(saved):
    assert SavedChanges(saved, launched(REVERSED)).restore() is None
    assert SavedChanges(saved, launched()).restore() is None
    assert saved.with_suffix(".old").exists()


@pytest.mark.parametrize("content", [b"", b"\x93abc", msgpack.packb({"version": 3})])
def test_state_that_cannot_be_read_stops_the_start_unless_fresh(saved, content):
    saved.write_bytes(content)
    with pytest.raises(MikadoError, match="--fresh"):
        SavedChanges(saved, launched()).restore()
    assert SavedChanges(saved, launched()).restore(fresh=True) is None
