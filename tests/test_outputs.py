"""What the commands print and write: in any code page, into closed pipes, and over files that are in use."""

import os
import stat
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from lab_scene import shots, small_array
from mikado import MikadoError
from mikado.atomic import check_writable, replacing
from mikado.fitting import pipeline
from mikado.recording import Recorder
from mikado_server import cli
from processes import MIKADO, PATIENCE, WINDOWS

on_windows = pytest.mark.skipif(not WINDOWS, reason="elsewhere such a file can be replaced")

# Where it can be, the input is absent: a complaint about the output then shows that it came first.
COMMANDS = {
    "calibrate absent.npy -o": "out.npz",
    "calibrate absent.npy -o new.npz --report": "out.pdf",
    "detect absent.npy -c cal.npz -o": "out.csv",
    "fidelity absent.npz -o": "out.json",
    "scan absent.npz --by x -o": "out.csv",
    "scan absent.npz --by x --fit lorentzian --fit-output": "out.csv",
    "bitstrings absent.npz --sites 0 -o": "out.csv",
    "correlation absent.npz -o": "out.png",
    "profile absent.npz -o": "out.png",
    "plan -c absent.npz --map": "out.png",
    "simulate -c cal.npz -n 1000000000 -o": "out.npy",
    "export empty.sqlite -o": "out.csv",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_array().save("cal.npz")
    Recorder("empty.sqlite").close()


def run(command):
    cli._application(None)(command.split(), standalone_mode=False)


@pytest.mark.parametrize("encoding", ["cp1252", "cp932:surrogateescape", "ascii:surrogateescape", "utf-8"])
def test_redirected_output_takes_a_name_outside_its_code_page(encoding):
    command = [*MIKADO, "simulate", "-c", "cal.npz", "-n", "1", "-o", "é원자.npy"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert (done.returncode, done.stderr) == (0, b"")
    assert "é원자.npy".encode(encoding.split(":")[0], "backslashreplace") in done.stdout


def test_a_reader_that_has_gone_causes_no_complaint():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        command = [*MIKADO, "show", "cal.npz", "--sites"]
        assert subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=PATIENCE).stderr == b""


@pytest.mark.parametrize(("command", "name"), COMMANDS.items())
def test_an_output_that_cannot_be_written_is_refused_before_the_work(command, name):
    with pytest.raises(MikadoError, match=f"cannot .* nowhere.{name}.*existing"):
        run(f"{command} nowhere/{name}")
    Path(name).mkdir()
    with pytest.raises(MikadoError, match=f"cannot write {name}: it is a folder"):
        run(f"{command} {name}")
    assert sorted(os.listdir()) == ["cal.npz", "empty.sqlite", name]


@on_windows
@pytest.mark.parametrize(("command", "name"), COMMANDS.items())
def test_an_output_that_is_open_elsewhere_is_refused_before_the_work(command, name):
    Path(name).write_bytes(b"old")
    with open(name, "rb") as viewer:
        with pytest.raises(MikadoError, match=f"cannot write {name}: it is open in another program. Close"):
            run(f"{command} {name}")
        assert viewer.read() == b"old"
    assert sorted(os.listdir()) == ["cal.npz", "empty.sqlite", name]


@on_windows
def test_a_file_that_is_opened_during_the_work_gets_the_same_advice():
    with ExitStack() as viewers, pytest.raises(MikadoError, match="open in another"), replacing("cal.npz"):
        viewers.enter_context(open("cal.npz", "rb"))


@on_windows
def test_a_file_that_is_held_for_a_moment_is_waited_for():
    with replacing("cal.npz") as scratch:
        scratch.write_bytes(b"new")
        scanner = open("cal.npz", "rb")  # noqa: SIM115
        threading.Timer(0.02, scanner.close).start()
    assert Path("cal.npz").read_bytes() == b"new"


@on_windows
def test_a_read_only_file_is_named_as_such():
    os.chmod("cal.npz", stat.S_IREAD)
    with pytest.raises(MikadoError, match="read-only"):
        check_writable("cal.npz")


@pytest.mark.parametrize("blocked", ["cal-report.png", "cal.npz"])
def test_calibrate_changes_neither_file_if_one_is_blocked_during_the_fit(monkeypatch, blocked):
    np.save("frames.npy", shots(60)[0])
    Path("cal-report.png").write_bytes(b"old")
    (other,) = {"cal-report.png", "cal.npz"} - {blocked}
    before, fit = Path(other).read_bytes(), pipeline.fit

    def fit_and_block(*arguments, **options):
        os.remove(blocked)
        os.mkdir(blocked)
        return fit(*arguments, **options)

    monkeypatch.setattr(pipeline, "fit", fit_and_block)
    with pytest.raises(MikadoError, match=f"cannot write {blocked}"):
        run("calibrate frames.npy -o cal.npz")
    assert Path(other).read_bytes() == before and not list(Path().glob(".*"))
