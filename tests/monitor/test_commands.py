"""`mikado demo`, and what `mikado monitor` says where it cannot open."""

import contextlib
import os
import re
import subprocess
import sys

import psutil
import pytest

from mikado_client.monitor import requirements
from mikado_client.monitor.requirements import explain
from monitor_needs import need_qt
from processes import (
    MIKADO,
    OWN_CONSOLE,
    PATIENCE,
    WINDOWS,
    ask_to_end,
    is_gone,
    kill,
    mikado,
    press_ctrl_c,
    python_children,
    until,
)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="is about X displays and their libraries")


@pytest.fixture
def desktop(tmp_path):
    """The environment of a computer that seems to have a screen, with its own folder for temporary files."""
    (tmp_path / "tmp").mkdir()
    folders = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(tmp_path / "tmp"))
    return os.environ | folders | {"DISPLAY": ":unused", "QT_QPA_PLATFORM": "offscreen"}


def starting_with(code, folder, environment):
    (folder / "sitecustomize.py").write_text(code, "utf-8")
    return environment | {"PYTHONPATH": str(folder)}


@contextlib.contextmanager
def running_demo(environment, until_line, *flags):
    """The demo once it has printed a line that holds `until_line`, and the processes that it started."""
    command, pipe = [*MIKADO, "demo", "--seconds", "600", *flags], subprocess.PIPE
    with subprocess.Popen(
        command, stdout=pipe, stderr=pipe, text=True, env=environment, **OWN_CONSOLE
    ) as demo:
        try:
            assert any(until_line in line for line in iter(demo.stdout.readline, "")), demo.stderr.read()
            yield demo, until(lambda: python_children(demo))
        finally:
            demo.kill()


@pytest.mark.slow
def test_the_demo_beats_binning_and_ends_by_itself_without_the_gui_extra(desktop, tmp_path):
    bare = starting_with("import sys; sys.modules['PyQt6'] = None", tmp_path, desktop)
    done = mikado("demo", "--seconds", 1, env=bare)
    assert (done.returncode, done.stderr) == (0, "")
    assert "gui extra" in done.stdout
    ours, binning = map(float, re.findall(r"([\d.]+) % +\d+ of 20", done.stdout))
    assert ours < 0.3 and 5 < binning < 25
    centre, error, true = map(float, re.search(r"centre +(\S+) \+- (\S+) +(\S+)", done.stdout).groups())
    assert abs(centre - true) < 4 * error < 0.2 and "unlabelled" in done.stdout
    children = re.findall(r"process (\d+)", done.stdout)
    assert len(set(children)) == 2 and not any(psutil.pid_exists(int(child)) for child in children)
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(
    ("stop", "when", "count"),
    [(press_ctrl_c, "sites wrong", 3), (kill, "sites wrong", 3), (ask_to_end, "Service:", 1)],
)
@pytest.mark.slow
def test_the_demo_leaves_nothing_behind_when_stopped(desktop, tmp_path, stop, when, count):
    need_qt()
    with running_demo(desktop, when) as (demo, children):
        assert len(children) >= count  # the service, then the camera and the monitor too
        stop(demo)
        assert demo.communicate(timeout=PATIENCE)[1] == ""
        assert demo.returncode == (130 if stop is not kill else 1 if WINDOWS else -9)
    until(lambda: all(map(is_gone, children)))
    until(lambda: not list((tmp_path / "tmp").iterdir()))


@pytest.mark.slow
def test_the_demo_says_when_it_compiles_and_when_a_child_dies(desktop, tmp_path):
    first_run = desktop | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    with running_demo(first_run, "compiling", "--no-monitor") as (demo, children):
        children[0].kill()
        complaint = demo.communicate(timeout=PATIENCE)[1]
    assert demo.returncode == 1 and complaint.count("\n") == 1 and "calibration ended early" in complaint


@pytest.mark.parametrize("command", [["monitor"], ["demo", "--monitor"]])
def test_without_the_extra_the_message_says_what_to_install(desktop, tmp_path, command):
    done = mikado(
        *command, env=starting_with("import sys; sys.modules['pyqtgraph'] = None", tmp_path, desktop)
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "[gui]" in done.stderr


@on_linux
def test_without_qts_system_libraries_the_message_says_what_to_install(desktop, tmp_path):
    need_qt()
    (tmp_path / "libEGL.so.1").write_bytes(b"")
    (tmp_path / "libGL.so.1").write_bytes(b"")
    done = mikado("monitor", env=desktop | {"LD_LIBRARY_PATH": str(tmp_path)})
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert "GL.so.1" in done.stderr and "apt install libegl1" in done.stderr


@on_linux
def test_without_a_screen_the_message_says_so():
    need_qt()
    screens = "DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"
    done = mikado("monitor", env={key: value for key, value in os.environ.items() if key not in screens})
    assert done.returncode == 1 and "needs a screen" in done.stderr


def test_a_qt_that_hangs_is_given_up(monkeypatch):
    need_qt()
    monkeypatch.setattr(requirements, "_TRIAL", "import time; time.sleep(1000)")
    monkeypatch.setattr(requirements, "_TRIAL_SECONDS", 1)
    assert "did not start within 1 s" in requirements.what_is_missing()
    until(lambda: not any("sleep(1000)" in child.cmdline()[-1] for child in psutil.Process().children(True)))


def test_a_dead_display_is_not_blamed_on_a_library():
    complaint = (
        "qt.qpa.xcb: could not connect to display :5\n"
        "qt.qpa.plugin: From 6.5.0, xcb-cursor0 or libxcb-cursor0 is needed to load the Qt xcb plugin.\n"
    )
    assert "screen :5" in explain(complaint) and "install" not in explain(complaint).lower()


def test_a_bad_address_is_refused_in_one_line(desktop):
    done = mikado("monitor", "--results", "lab pc", env=desktop)
    assert done.returncode == 1 and "is not an address" in done.stderr
