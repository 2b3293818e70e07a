"""The demo's own process: it starts the others, then reads results as a sequencer would and scores them."""

import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.live import Live

from mikado import Calibration, MikadoError
from mikado.recording import Recording
from mikado_client import Result, ResultSubscriber
from mikado_client.monitor.data.snapshot import Panel
from mikado_client.monitor.data.window_layout import Layout, save_layout
from mikado_server.commands.demo import scene
from mikado_server.commands.demo.children import COMPILING, Child
from mikado_server.commands.demo.score import Score, resonance

_START_SECONDS, _SILENCE_SECONDS = 600, 60  # generous, for a slow computer that has yet to compile
_LINE_PERIOD = 2.0  # seconds between progress lines, where the output is not a terminal


def run_demo(seconds: int, with_monitor: bool) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    console.print(f"{scene.DESCRIPTION}\n")
    frames, results, control = _free_endpoints(3)
    with ExitStack() as stack:
        scratch = tempfile.TemporaryDirectory(prefix="mikado-demo-", ignore_cleanup_errors=True)
        folder = Path(stack.enter_context(scratch))

        def start(name: str, *arguments: str) -> Child:
            child = Child(name, folder, *arguments)
            stack.callback(child.end)
            return child

        waiting, recording = _Waiting(folder, console), folder / "demo.sqlite"
        np.save(folder / "frames.npy", loadings := scene.loadings())
        console.print(f"Calibrating on {len(loadings)} unlabelled frames.")
        fit = start("calibration", "calibrate", str(folder / "frames.npy"), "-o", str(folder / "demo.npz"))
        waiting.wait(lambda: fit.process.poll() == 0, fit)
        fitted = Calibration.load(folder / "demo.npz")
        console.print(f"          It found {len(fitted.sites)} sites.")
        sockets = "--frames", frames, "--results", results, "--control", control
        files = "-c", f"demo={folder / 'demo.npz'}", "--state", str(folder), "--record", str(recording)
        service = start("service", "serve", *files, *sockets, "--quiet")
        console.print(f"Service:  process {service.process.pid}, results at {results}")
        subscriber = stack.enter_context(ResultSubscriber(results, control))
        waiting.wait(lambda: _is_heard(subscriber), service)
        save_layout(folder / "monitor.json", Layout(panel=Panel.SCAN))
        monitor = start("monitor", "monitor", "--results", results) if with_monitor else None
        score = Score(fitted)
        camera = start("camera", frames)
        console.print(f"Camera:   process {camera.process.pid}, frames at {frames}")
        sooner = "Ctrl-C or closing the window" if with_monitor else "Ctrl-C"
        console.print(f"Consumer: this process, for {seconds} s. {sooner} ends it sooner.")
        _consume(subscriber, score, seconds * scene.FRAMES_PER_SECOND, (service, camera), monitor, console)
        console.line(1 if console.is_terminal else 2)  # elsewhere Rich leaves its last line open
        camera.end()
        if score.frames >= scene.IMAGES_PER_SHOT:
            waiting.wait(lambda: _recorded(recording) >= score.frames, service)
            console.print(resonance(recording))
    console.print("For your own frames: mikado calibrate FILES -o cal.npz, then mikado serve -c cal.npz")


def _free_endpoints(count: int) -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"tcp://127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def _check(*children: Child) -> None:
    for child in children:
        if child.process.poll() is not None:
            raise MikadoError(f"the demo's {child.name} ended early: {child.last_words()}")


def _is_heard(subscriber: ResultSubscriber) -> bool:
    subscriber.poll()
    return subscriber.heartbeat is not None


def _recorded(path: Path) -> int:
    with Recording(path) as recording:
        return sum(1 for _ in recording.results())


class _Waiting:
    def __init__(self, folder: Path, console: Console) -> None:
        self._folder, self._console, self._told = folder, console, False

    def wait(self, ready: Callable[[], object], child: Child) -> None:
        end = time.monotonic() + _START_SECONDS
        while not ready():
            if child.process.poll() is not None and not ready():
                _check(child)
            if not self._told and (self._folder / COMPILING).exists():
                self._told = True
                self._console.print(
                    "          It is compiling its kernels. Only the first run waits for this."
                )
            if time.monotonic() > end:
                raise MikadoError(
                    f"the {child.name} was not ready in {_START_SECONDS} s. Does a firewall block loopback?"
                )
            time.sleep(0.1)


def _consume(
    subscriber: ResultSubscriber,
    score: Score,
    frames: int,
    needed: tuple[Child, ...],
    monitor: Child | None,
    console: Console,
) -> None:
    heard = printed = time.monotonic()
    with Live(score, console=console, refresh_per_second=5):
        while score.frames < frames:
            for item in subscriber.poll(0.1):
                if isinstance(item, Result) and score.frames < frames:
                    score.add(item)
                    heard = time.monotonic()
            _check(*needed)
            if monitor and monitor.process.poll() is not None:
                if monitor.process.returncode == 0:
                    return
                console.print(f"The monitor ended: {monitor.last_words()}")
                monitor = None
            if time.monotonic() > heard + _SILENCE_SECONDS:
                raise MikadoError(f"no result came for {_SILENCE_SECONDS} s. Does a firewall block loopback?")
            if not console.is_terminal and score.frames and time.monotonic() > printed + _LINE_PERIOD:
                printed = time.monotonic()
                console.print(score.line())
