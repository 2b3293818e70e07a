"""The monitor under load, and its two error estimates against the simulator's truth.

    python benchmarks/monitor.py [load] [errors] [--seconds 20] [--write]

`load` runs a camera, the real service and the real window, each in its own process. With no screen it
draws off screen; under `xvfb-run` it draws to an X server. Exits with 1 if a result goes uncounted.
"""

import argparse
import itertools
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from doc_tables import FIGURES, publish, table

from mikado import Calibration, Detector, Simulator
from mikado_client import FramePublisher, ResultSubscriber
from mikado_client.monitor.requirements import has_screen
from mikado_client.statistics import SiteStatistics

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from processes import PATIENCE, Service

SPAWN = multiprocessing.get_context("spawn")
SETTLING = 12  # seconds, by which the rolling window and the history of frames are full
LOAD_COLUMNS = (
    "Case",
    "Results/s",
    "Redraws/s: histogram, image",
    "Window busy, ms: 99 %, worst",
    "Uncounted",
    "Of a core",
    "Memory, MB",
    "Latency alone, ms",
    "With it over alone: median, 99 %",
)


def lattice(side, spacing, brightness, size=None, **camera):
    size = size or round((side - 1) * spacing) + 20
    return Calibration.from_dict(
        {
            "camera": {"shape": [size, size], "offset": 100, "gain": 2, "read_noise": 1, **camera},
            "lattice": {"origin": [10, 10], "vectors": [[spacing, 0], [0, spacing]], "shape": [side, side]},
            "psf": {"kind": "gaussian", "hwhm": 2},
            "signal": {"brightness": brightness, "spread": 0.1},
        }
    )


def errors():
    rows = []
    for name, calibration in {
        "Resolved, 50 photoelectrons": lattice(30, 10, 50),
        "Resolved, 35 photoelectrons": lattice(30, 10, 35),
        "Resolved, EMCCD, 25 photoelectrons": lattice(30, 10, 25, read_noise=0.2, excess_noise=2),
        "a/r = 1.5, 200 photoelectrons": lattice(30, 3, 200),
        "a/r = 1.25, 500 photoelectrons": lattice(30, 2.5, 500),
        "a/r = 1.25, 200 photoelectrons": lattice(30, 2.5, 200),
        "a/r = 1.0, 1000 photoelectrons": lattice(30, 2, 1000),
    }.items():
        simulator, detector = Simulator(calibration, 1), Detector(calibration)
        statistics, wrong = SiteStatistics(calibration.site_brightness), []
        for _ in range(400):
            frame = simulator.frame()
            detection = detector.detect(frame.pixels)
            statistics.add(detection)
            wrong.append(np.mean(detection.occupied != frame.occupied))
        peaks = statistics.total.histogram().peaks()
        rates = np.mean(wrong), 1 - peaks.fidelity if peaks else np.nan, statistics.total.foreseen_errors()
        rows.append([name, *(f"{100 * rate:.2g} %" for rate in rates)])
    return table(["Scene", "True errors", "From the peaks", "Foreseen"], rows)


def watch(results, view, panel, pipe):
    """Run the window. Each message on `pipe` is answered with what happened since the one before."""
    if not has_screen():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from PyQt6.QtCore import QEvent, QObject, Qt, QTimer

    from mikado_client.monitor.app import application, show
    from mikado_client.monitor.data.snapshot import Panel, View
    from mikado_client.monitor.views.window import MonitorWindow
    from mikado_client.monitor.workers.link import Link

    class Redraws(QObject):
        """Counts the paints of a plot that show something new."""

        def __init__(self, plot, content):
            super().__init__()
            self.count, self.content, self.last = 0, content, None
            plot.widget.viewport().installEventFilter(self)

        def eventFilter(self, _, event):
            if event.type() == QEvent.Type.Paint and self.content() is not self.last:
                self.count, self.last = self.count + 1, self.content()
            return False

    qt, window, ticks = application(), MonitorWindow(Link(results)), []
    window.resize(1366, 768)
    window.picture.open(View(view))
    window.panels.open(Panel(panel))
    histograms = Redraws(window.histogram.plot, lambda: window.histogram.figures)
    pictures = Redraws(window.picture.strips.all[0], lambda: window.picture.picture)

    def tick():
        ticks.append(time.perf_counter())
        if window.analyst.snapshot.connected and pipe.poll():
            pipe.recv()
            pipe.send((histograms.count, pictures.count, np.diff(ticks), window.analyst.counted))
            histograms.count = pictures.count = 0
            ticks.clear()

    timer = QTimer(interval=5, timeout=tick, timerType=Qt.TimerType.PreciseTimer)
    timer.start()
    show(qt, window)


class Camera:
    """Sends frames at a steady rate, and times each until its result is back."""

    def __init__(self, calibration, rate, publisher: FramePublisher, subscriber: ResultSubscriber):
        simulator = Simulator(calibration)
        self.frames = itertools.cycle([simulator.frame().pixels.clip(0).astype("u2") for _ in range(8)])
        self.rate, self.publisher, self.subscriber, self.sent = rate, publisher, subscriber, 0

    def run(self, seconds):
        latencies, due = [], time.perf_counter()
        for _ in range(round(seconds * self.rate)):
            start = time.perf_counter()
            self.publisher.send(next(self.frames), shot=self.sent, parameters={"x": self.sent % 21})
            self.subscriber.receive(PATIENCE)
            latencies.append(1e3 * (time.perf_counter() - start))
            self.sent, due = self.sent + 1, due + 1 / self.rate
            time.sleep(max(0, due - time.perf_counter()))
        return latencies


def measure(service, camera, view, panel, seconds):
    alone = camera.run(seconds / 2)
    ours, theirs = SPAWN.Pipe()
    monitor = SPAWN.Process(target=watch, args=(service.results, view, panel, theirs), daemon=True)
    monitor.start()
    theirs.close()

    def report():
        ours.send(None)
        return ours.recv()

    try:
        report()
        first, process = camera.sent, psutil.Process(monitor.pid)
        camera.run(SETTLING)
        report()
        memory, busy, start = process.memory_info().rss, sum(process.cpu_times()[:2]), time.perf_counter()
        watched = camera.run(seconds)
        histograms, pictures, gaps, _ = report()
        elapsed = time.perf_counter() - start
        grown, busy = process.memory_info().rss, sum(process.cpu_times()[:2]) - busy
        time.sleep(1)
        uncounted = camera.sent - first - report()[3]
    finally:
        monitor.terminate()
        monitor.join()
    alone += camera.run(seconds / 2)
    slowed = [np.percentile(watched, q) / np.percentile(alone, q) for q in (50, 99)]
    return uncounted, [
        f"{len(watched) / elapsed:.0f}",
        f"{histograms / elapsed:.1f}, {pictures / elapsed:.1f}",
        f"{1e3 * np.percentile(gaps, 99):.0f}, {1e3 * gaps.max():.0f}",
        f"{uncounted}",
        f"{100 * busy / elapsed:.0f} %",
        f"{memory / 1e6:.0f} → {grown / 1e6:.0f}",
        f"{np.median(alone):.1f}",
        f"{slowed[0]:.2f}, {slowed[1]:.2f}",
    ]


def load(seconds):
    rows, uncounted = [], 0
    for name, calibration, rate, view, panel in (
        ("10,000 sites: frame, trends", lattice(100, 2.5, 500), 50, "Frame", "Trends"),
        ("10,000 sites: residual, site grid", lattice(100, 2.5, 500), 50, "Residual", "Sites"),
        ("10,000 sites: frame, scan", lattice(100, 2.5, 500), 50, "Frame", "Scan"),
        ("2048 x 2048, 400 sites: frame, trends", lattice(20, 106, 500, size=2048), 25, "Frame", "Trends"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            calibration.save(Path(folder, "cal.npz"))
            with Service(Path(folder, "cal.npz")) as service:
                camera = Camera(calibration, rate, service.publisher(), service.subscriber())
                camera.run(2)
                missed, cells = measure(service, camera, view, panel, seconds)
        uncounted += abs(missed)
        rows.append([name, *cells])
    return table(LOAD_COLUMNS, rows), uncounted


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="load|errors", default=["errors", "load"])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"errors", "load"}:
        parser.error(f"no part is called {unknown.pop()}")
    sys.stdout.reconfigure(encoding="utf-8")
    page = FIGURES if arguments.write else None
    if "errors" in arguments.parts:
        publish(page, "errors", errors())
    if "load" in arguments.parts:
        text, uncounted = load(arguments.seconds)
        publish(page, "load", text)
        sys.exit(uncounted > 0)
