"""Time each case beside its yardstick, in turns, and print the table of docs/figures.md.

Every case runs in a process of its own, so that its peak memory is its own. Use an idle machine.
"""

import argparse
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import latency
import numpy as np
import psutil
from doc_tables import FIGURES, publish, table
from scipy_recipe import ScipyRecipe

from mikado import Calibration, Detector, Simulator, calibrate
from mikado.cache import scratch
from processes import interpreter

TURNS = 5


def array_of(side, spacing, hwhm, brightness, degrees=0.0, frame=None):
    angle = np.radians(degrees)
    vectors = spacing * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    corners = (side - 1) * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) @ vectors
    size = np.ceil(np.ptp(corners, axis=0) + 20).astype(int) if frame is None else np.array(frame)
    return Calibration.from_dict(
        {
            "camera": {"shape": size.tolist(), "offset": 200, "gain": 4, "read_noise": 1},
            "lattice": {
                "origin": (size / 2 - corners.mean(0)).tolist(),
                "vectors": vectors.tolist(),
                "shape": [side] * 2,
            },
            "psf": {"kind": "gaussian", "hwhm": hwhm},
            "signal": {"brightness": brightness},
        }
    )


def crowded(side=100, degrees=0.0):
    return array_of(side, 2.5, 2.0, 500, degrees)


def tweezers(side=10, frame=None):
    return array_of(side, 8.0, 1.5, 100, frame=frame)


def wide_tweezers():
    return array_of(110, 14.0, 1.5, 100, frame=(1543, 1548))


def frames_of(calibration, count=20, jitter=0.0):
    simulator = Simulator(calibration, seed=1, jitter=jitter)
    return [simulator.frame().pixels.round().astype(np.uint16) for _ in range(count)]


def typed(calibration, count=20):
    return calibration, frames_of(calibration, count)


def fitted(calibration, count, jitter=0.0):
    frames = frames_of(calibration, count, jitter)
    return calibrate(frames), frames[:20]


def mikado(calibration):
    return Detector(calibration).detect


def whole_shot(calibration):
    """One detector, given each frame with its image's number."""
    detect = Detector(calibration).detect
    return lambda labelled: detect(*labelled)


def image_by_image(calibration):
    """A detector of a plain calibration for each image."""
    detect = [Detector(calibration.for_image(k)).detect for k in range(len(calibration.images))]
    return lambda labelled: detect[labelled[1]](labelled[0])


def fitted_shots(long, shots):
    """Four images a shot, of which the third has a third of the light."""
    short = long.replace(signal=long.signal.replace(brightness=long.signal.brightness / 3))
    simulator = Simulator(long.with_images([long, long, short, long]), seed=1)
    frames = (
        np.array([[each.pixels for each in simulator.shot()] for _ in range(shots)]).round().astype(np.uint16)
    )
    return calibrate(frames), [(frame, image) for shot in frames[:20] for image, frame in enumerate(shot)]


def on_one_core(calibration):
    with mock.patch.dict(os.environ, MIKADO_THREADS="1"):
        return mikado(calibration)


def refined(calibration):
    return Detector(calibration, "refined").detect


def box_sums(calibration):
    """What labs run today, at its fastest: one gather of 5 x 5 pixels a site, a sum and a threshold."""
    camera, box = calibration.camera, np.indices((5, 5)).reshape(2, 1, 25) - 2
    places = np.ravel_multi_index(np.rint(calibration.sites).astype(int).T[..., None] + box, camera.shape)
    threshold = 25 * camera.offset + 0.4 * camera.gain * calibration.signal.brightness
    return lambda frame: frame.ravel()[places].sum(1) > threshold


def against(title, ours, yardstick, theirs):
    """Each contender is (function that builds it, (calibration, frames))."""
    contenders = [(build, calibration.to_bytes(), frames) for build, (calibration, frames) in (ours, theirs)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        turns, memory = process.submit(race, contenders).result()
    mine, other = (np.concatenate(times) for times in zip(*turns, strict=True))
    ratio = np.median([np.median(a) / np.median(b) for a, b in turns])
    return row(title, mine, yardstick, np.median(other), ratio, memory)


def race(contenders):
    """Milliseconds of each call, by turn and contender, and the peak memory of the first alone."""
    ready, memory = [], None
    for build, calibration, frames in contenders:
        with scratch():
            ready.append((build(Calibration.from_bytes(calibration)), frames))
        ready[-1][0](frames[0])
        memory = memory or peak_megabytes(psutil.Process())
    return [[timings(*contender) for contender in ready] for _ in range(TURNS)], memory


def timings(function, frames):
    times, end = [], time.perf_counter() + 0.4
    while time.perf_counter() < end:
        for frame in frames:
            start = time.perf_counter()
            function(frame)
            times.append(1e3 * (time.perf_counter() - start))
    return times


def peak_megabytes(process):
    if sys.platform == "linux":
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 976.6
    memory = process.memory_info()
    return getattr(memory, "peak_wset", memory.rss) / 1e6


def row(title, times, yardstick, theirs, ratio, memory=None):
    median, slow = (
        f"{time:.3g}" if time < 1000 else f"{time:.0f}" for time in np.percentile(times, [50, 99])
    )
    share = f"1 / {1 / ratio:.0f}" if ratio < 0.1 else f"{ratio:.2f}"
    return title, median, slow, f"{yardstick}, {theirs:.4g} ms", share, f"{memory:.0f}" if memory else ""


def crowded_rows():
    first = mikado, typed(crowded())
    recipe = ScipyRecipe, typed(crowded(), 1)
    yield against("100 x 100 sites, a/r = 1.25, 500 photoelectrons", first, "SciPy recipe", recipe)
    yield against("The same, rotated by 31°", (mikado, typed(crowded(degrees=31))), "first row", first)
    yield against(
        "The same, fitted, tracking a jumping phase", (mikado, fitted(crowded(), 20, 0.4)), "first row", first
    )
    yield against("The same with 316 x 316 sites", (mikado, typed(crowded(316), 5)), "first row", first)
    small = typed(crowded(50), 5)
    yield against("50 x 50 such sites, `refined`", (refined, small), "`mikado`", (mikado, small))


def resolved_rows():
    small = typed(tweezers())
    yield against("100 resolved tweezers", (mikado, small), "box sums", (box_sums, small))
    yield against(
        "The same, fitted, tracking", (mikado, fitted(tweezers(), 200)), "box sums", (box_sums, small)
    )
    shots = fitted_shots(tweezers(), 100)
    yield against(
        "The same, a whole shot's calibration",
        (whole_shot, shots),
        "a detector for each image",
        (image_by_image, shots),
    )
    framed = typed(tweezers(frame=(2048, 2048)), 5)
    yield against(
        "The same, hand-written, in a 2048 x 2048 frame", (mikado, framed), "92 x 92 frame", (mikado, small)
    )


def large_rows():
    for title, array in (
        ("10,000 resolved sites", tweezers(100)),
        ("12,100 tweezers 14 pixels apart, 1543 x 1548 pixels", wide_tweezers()),
    ):
        plain, tracked = typed(array), fitted(array, 30)
        yield against(title, (mikado, plain), "box sums", (box_sums, plain))
        yield against("The same, fitted, tracking", (mikado, tracked), "box sums", (box_sums, plain))
        yield against("The same, on one core", (on_one_core, tracked), "box sums", (box_sums, plain))


def trip_rows(title, count, calibration, routes, less_detection=False):
    times, detections = latency.measure(count, calibration, routes)
    relay = np.median(times[latency.RELAYED])
    for route in routes:
        own = np.median(times[route]) - less_detection * np.median(detections[route])
        yield row(f"{title}, {route}", times[route], "bare relay", relay, own / relay)


def service_rows():
    yield from trip_rows("100 tweezers, send to receive", 4000, None, latency.SMALL_ROUTES)
    title, routes = "12,100 tweezers, send to receive (ratio without `detect`)", {"copied": {}}
    yield from trip_rows(title, 400, wide_tweezers(), routes | {"not copied": {"copy": False}}, True)
    title, routes = "100 tweezers in 2048 x 2048 pixels, send to receive", {"whole": {}}
    yield from trip_rows(title, 400, tweezers(frame=(2048, 2048)), routes | {"cropped": {"crop": True}})
    starts, imports = [], []
    with tempfile.TemporaryDirectory() as folder:
        crowded().save(path := Path(folder, "cal.npz"))
        for _ in range(1 + TURNS):
            began = time.perf_counter()
            with latency.Service(path) as service:
                starts.append(1e3 * (time.perf_counter() - began))
                memory = peak_megabytes(interpreter(service.process))
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", "import numba, pydantic, scipy.sparse, zmq"], check=True)
            imports.append(1e3 * (time.perf_counter() - began))
    ratio = np.median(starts[1:]) / np.median(imports)
    yield row(
        "Service start, 10,000 sites, warm caches",
        starts[1:],
        "its imports",
        np.median(imports),
        ratio,
        memory,
    )


def main():
    groups = {
        "crowded": crowded_rows,
        "resolved": resolved_rows,
        "large": large_rows,
        "service": service_rows,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=groups)
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    options = parser.parse_args()
    if options.only and options.write:
        parser.error("--write needs every row: leave --only out")
    rows = [line for name, group in groups.items() if options.only in (None, name) for line in group()]
    header = "Case", "Median, ms", "99th percentile, ms", "Yardstick", "Ratio", "Peak memory, MB"
    publish(FIGURES if options.write else None, "speed", table(header, rows))


if __name__ == "__main__":
    main()
