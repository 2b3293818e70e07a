"""The demo's other processes. Each watches the demo, and ends by itself should the demo be killed."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil

COMPILING = "compiling"  # a file of this name appears in the demo's folder once Numba compiles a kernel
_USERS_SERVICE = ("MIKADO_RESULTS", "MIKADO_CONTROL", "MIKADO_KEYS")
_SWEEPER = """
import os, shutil, sys, time
end = time.monotonic() + 30
while os.path.exists(sys.argv[1]) and time.monotonic() < end:
    time.sleep(0.2)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


class Child:
    """`mikado ARGUMENTS`, or the camera. It logs to a file in `folder`."""

    def __init__(self, name: str, folder: Path, *arguments: str) -> None:
        self.name, self._log = name, folder / f"{name}.log"
        command = [sys.executable, "-P", "-m", __name__, name, str(os.getpid()), str(folder), *arguments]
        environment = {key: value for key, value in os.environ.items() if key not in _USERS_SERVICE}
        environment |= {"PYTHONIOENCODING": "utf-8", "MIKADO_STATE": str(folder)}
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )

    def last_words(self) -> str:
        lines = self._log.read_text("utf-8", "replace").strip().splitlines()
        return lines[-1].removeprefix("mikado: ") if lines else f"exit status {self.process.returncode}."

    def end(self) -> None:
        with contextlib.suppress(psutil.Error):
            if self.process.poll() is None:
                _kill_descendants(psutil.Process(self.process.pid))
        self.process.terminate()
        try:
            self.process.wait(3)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def _kill_descendants(process: psutil.Process) -> None:
    for descendant in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            descendant.kill()


def _end_with(demo_id: int, folder: Path) -> None:
    # Polled: on Windows a thread that blocks on a pipe can deadlock the loading of libraries.
    with contextlib.suppress(psutil.Error):
        demo = psutil.Process(demo_id)
        while demo.is_running() and demo.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    try:
        _kill_descendants(psutil.Process())
        shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():  # Windows deletes no open file, so that has to wait until the others have ended
            nowhere = subprocess.DEVNULL
            sweeper = [sys.executable, "-I", "-S", "-c", _SWEEPER, str(folder)]
            subprocess.Popen(sweeper, stdin=nowhere, stdout=nowhere, stderr=nowhere)
    finally:
        os._exit(1)


def _tell_of_compiling(folder: Path) -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            (folder / COMPILING).touch()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def _main(name: str, demo_id: str, folder: str, *arguments: str) -> None:
    threading.Thread(target=_end_with, args=(int(demo_id), Path(folder)), daemon=True).start()
    if name == "camera":
        from mikado_server.commands.demo.scene import run_camera

        run_camera(*arguments)
        return
    if name in ("calibration", "service"):
        _tell_of_compiling(Path(folder))
    from mikado_server.cli import main

    sys.argv[1:] = arguments
    main()


if __name__ == "__main__":
    _main(*sys.argv[1:])
