"""Real processes on free loopback ports, for tests and benchmarks."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from mikado_client import Control, FramePublisher, ResultSubscriber, ServiceUnavailable

MIKADO = [sys.executable, "-m", "mikado_server"]
PATIENCE = 180  # seconds: a cold start compiles kernels, perhaps on a busy machine

WINDOWS = sys.platform == "win32"
# For Popen. Ctrl-C on Windows reaches everything in a console, so the process gets a hidden one of its own.
OWN_CONSOLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {}

_CTRL_C_IN_CONSOLE = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1])), ctypes.WinError()
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0), ctypes.WinError()
"""

_handed_out = set()


def is_free(endpoint):
    with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", int(endpoint.rpartition(":")[2]))):
        return True
    return False


def free_endpoint():
    """Below the range that outgoing connections draw from, so that it stays free across a restart."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        if port not in _handed_out and is_free(endpoint := f"tcp://127.0.0.1:{port}"):
            _handed_out.add(port)
            return endpoint


def mikado(*arguments, **options):
    """Run a command to its end."""
    options = {"capture_output": True, "encoding": "utf-8", "timeout": PATIENCE} | options
    options["env"] = options.get("env", os.environ) | {"PYTHONIOENCODING": "utf-8"}
    return subprocess.run([*MIKADO, *map(str, arguments)], **options)


def until(condition, timeout=60):
    """The first true value of `condition()`."""
    end = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < end, f"still false after {timeout} s"
        time.sleep(0.02)
    return value


def press_ctrl_c(process):
    """As in a terminal, where its children get it too. It must have been started with `OWN_CONSOLE`."""
    if WINDOWS:
        subprocess.run([sys.executable, "-c", _CTRL_C_IN_CONSOLE, str(process.pid)], check=True, timeout=60)
        return
    for each in psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            each.send_signal(signal.SIGINT)


def ask_to_end(process):
    """As systemd does, or a service wrapper on Windows, where `terminate` would kill."""
    if WINDOWS:
        press_ctrl_c(process)
    else:
        process.terminate()


def _launched_by(process):
    """On Windows, a virtual environment's python.exe only launches the real one, with the same arguments."""
    with contextlib.suppress(psutil.Error):
        arguments = process.cmdline()[1:]
        return [child for child in process.children() if WINDOWS and child.cmdline()[1:] == arguments]
    return []


def interpreter(process):
    """The process that runs the code of one that is up."""
    started = psutil.Process(process.pid)
    return next(iter(_launched_by(started)), started)


def python_children(process):
    """The interpreters that it has started, without their launchers."""
    return [child for child in interpreter(process).children(recursive=True) if not _launched_by(child)]


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def kill(process):
    """As by kill -9. When this returns, its files and ports are free."""
    if process.poll() is None:
        running = interpreter(process)
        process.kill()
        process.wait()
        until(lambda: is_gone(running))


class Service:
    """A real `mikado serve`, ready on entry. The clients that it hands out are closed on exit."""

    def __init__(self, calibration, *flags, frames=None, results=None, control=None, keys=None, env=None):
        self.frames = frames or free_endpoint()
        self.results, self.control = results or free_endpoint(), control or free_endpoint()
        self.flags = [*(["-c", calibration] if calibration else []), *flags]
        self.keys = keys  # a client's folder
        self.process = None
        self._stack = contextlib.ExitStack()
        self._folder = Path(
            self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        )
        self._env = (
            os.environ | {"MIKADO_STATE": str(self._folder), "PYTHONIOENCODING": "utf-8"} | (env or {})
        )

    @property
    def log(self):
        return (self._folder / "log").read_text("utf-8")

    def start(self, wait=True):
        addresses = ["--frames", self.frames, "--results", self.results, "--control", self.control]
        with (self._folder / "log").open("ab") as log:
            command = [*MIKADO, "serve", *addresses, *map(str, self.flags)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=self._env, **OWN_CONSOLE)
        if wait:
            until(self._answers, PATIENCE)

    def _answers(self):
        assert self.process.poll() is None, f"the service ended:\n{self.log}"
        with (
            contextlib.suppress(ServiceUnavailable),
            Control(self.control, timeout=1, keys=self.keys) as control,
        ):
            return control.status()

    def stop(self):
        """End it politely, and return its exit status."""
        ask_to_end(self.process)
        try:
            return self.process.wait(60)
        finally:
            self.kill()

    def kill(self):
        kill(self.process)

    def publisher(self, **options):
        endpoint = self.frames.rpartition("=")[2]
        publisher = self._stack.enter_context(FramePublisher(endpoint, **{"keys": self.keys} | options))
        publisher.wait_for_service(PATIENCE)
        return publisher

    def subscriber(self, **options):
        options = {"keys": self.keys, "silence": 60} | options
        subscriber = self._stack.enter_context(ResultSubscriber(self.results, **options))
        subscriber.wait_for_service(PATIENCE)
        return subscriber

    def controller(self):
        return self._stack.enter_context(Control(self.control, timeout=60, keys=self.keys))

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        with self._stack:
            if self.process and self.process.poll() is None:
                self.stop()
