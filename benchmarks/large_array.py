"""Calibrate 12,054 tweezers that fill 200 frames of 2304 x 4096, with `mikado calibrate` on a file.

The traps have 0.3 px of disorder and 15 % of spread in brightness, and each pixel has its own offset and
noise. The full size needs 8 GB of disk.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from doc_tables import FIGURES, publish, table
from scipy.spatial import cKDTree

from mikado import Calibration, Detector, Simulator
from mikado.cache import scratch
from mikado.model.camera import Camera
from mikado.model.emission import Signal
from mikado.model.geometry import SiteList
from mikado.model.image import Pixels
from mikado.model.psf import Psf

SENSOR, SPACING, FRAMES, NEW_FRAMES = np.array([2304, 4096]), 27.6, 200, 40
HEADER = (
    "Frames", "Sites found", "Wall time", "CPU time a pixel", "Peak memory", "Position error",
    "Brightness error", "Drift a frame", "Wrong sites", "Over the true calibration's",
)  # fmt: skip


def apparatus(scale: float) -> Calibration:
    rng, shape = np.random.default_rng(0), tuple((SENSOR * scale).astype(int).tolist())
    grid = ((np.array(shape) - 20) / SPACING).astype(int)
    cells = np.indices(grid).reshape(2, -1).T - (grid - 1) / 2
    sites = cells @ (SPACING * np.array([[1, -0.003], [0.003, 1]])) + np.divide(shape, 2)
    sites += rng.normal(0, 0.3, sites.shape)
    maps = {"offset": rng.normal(200, 1, shape), "read_noise": 0.4 * rng.lognormal(0, 0.2, shape)}
    return Calibration(
        camera=Camera(shape=shape, offset=200, gain=9, read_noise=0.4),
        pixels=Pixels(origin=(0, 0), shape=shape, **maps),
        sites=SiteList(positions=sites),
        psf=Psf(kind="gaussian", hwhm=1.6),
        signal=Signal(
            brightness=35, spread=0.1, background=0.2, site_brightness=35 * rng.normal(1, 0.15, len(sites))
        ),
    )


def write_frames(true: Calibration, path: Path) -> None:
    simulator = Simulator(true, 1, filling=0.5)
    with path.open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (FRAMES, *true.camera.shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(FRAMES):
            file.write(simulator.frame().pixels.round().astype("<u2").data)


def calibrate(frames: Path, output: Path) -> tuple[float, float, int]:
    """Seconds of wall time and of CPU time, and the peak of resident bytes, report included."""
    start, seconds, peak = time.perf_counter(), 0.0, 0
    with subprocess.Popen(
        [sys.executable, "-m", "mikado_server", "calibrate", frames, "-o", output]
    ) as child:
        watched = psutil.Process(child.pid)
        while child.poll() is None:
            with suppress(psutil.Error):
                seconds, peak = sum(watched.cpu_times()[:2]), max(peak, watched.memory_info().rss)
            time.sleep(0.02)
    if child.returncode:
        raise SystemExit(child.returncode)
    return time.perf_counter() - start, seconds, peak


def measure(scale: float, folder: Path) -> list[str]:
    true, frames = apparatus(scale), folder / f"frames-{scale:g}.npy"
    if not frames.exists():
        write_frames(true, frames)
    wall, cpu, peak = calibrate(frames, output := folder / f"cal-{scale:g}.npz")
    fitted = Calibration.load(output)
    assert fitted.fit is not None
    distances, nearest = cKDTree(fitted.sites).query(true.sites)
    # The true calibration gets the score that the fit chose, or it would lose for that reason alone.
    informed = true.replace(fit=fitted.fit, decision=fitted.decision, pixel_filter=fitted.pixel_filter)
    detectors = Detector(fitted), Detector(informed, track=False)
    simulator, wrong = Simulator(true, 2, filling=0.5), np.zeros(2)
    for _ in range(NEW_FRAMES):
        frame = simulator.frame()
        ours, theirs = (each.detect(frame.pixels.round()).occupied for each in detectors)
        wrong += [np.sum(each != frame.occupied) for each in (ours[nearest] & (distances < 2), theirs)]
    return [
        f"{FRAMES} of {true.camera.shape[0]} x {true.camera.shape[1]}",
        f"{len(fitted.sites):,} of {len(true.sites):,}",
        f"{wall:.0f} s",
        f"{1e9 * cpu / FRAMES / np.prod(true.camera.shape):.0f} ns",
        f"{peak / 1e9:.1f} GB",
        f"{np.sqrt(np.mean(distances**2) / 2):.3f} px",
        f"{100 * np.log(fitted.site_brightness[nearest] / true.site_brightness).std():.1f} %",
        f"{fitted.fit.drift:.2f} px",
        f"{100 * wrong[0] / NEW_FRAMES / len(true.sites):.3f} %",
        f"{wrong[0] / wrong[1]:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, nargs="+", default=[0.25, 0.5, 1], help="of the sensor's sides: a row for each"
    )
    parser.add_argument(
        "--keep", type=Path, help="a folder for the frames, calibrations and reports, to reuse"
    )
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    options = parser.parse_args()
    if not all(0.05 <= scale <= 1 for scale in options.scale):
        parser.error("give scales from 0.05 to 1")
    with tempfile.TemporaryDirectory() as temporary, scratch():
        (folder := options.keep or Path(temporary)).mkdir(exist_ok=True)
        rows = [measure(scale, folder) for scale in options.scale]
    publish(FIGURES if options.write else None, "large-array", table(HEADER, rows))


if __name__ == "__main__":
    main()
