"""Time and memory of the analysis commands on a long run, and the correction's bias on simulated frames.

python benchmarks/analysis.py scale [--frames 2000000] [--write]
python benchmarks/analysis.py events [--frames 4000000] [--write]
python benchmarks/analysis.py correction [--frames 30000] [--write]
"""

import argparse
import json
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import psutil
from doc_tables import FIGURES, publish, table

from mikado import Calibration, Simulator
from mikado.analysis import fidelity, open_results, scan
from mikado.analysis.notation import with_error
from mikado.analysis.report import figure_of
from mikado.analysis.scans.curves import lorentzian
from mikado.contract.wire import pack
from mikado.recording import schema

MIKADO = [sys.executable, "-m", "mikado_server"]
SITES, CENTRE, LOSS, PIECE = 100, 0.3, 0.02, 10_000
NAMES = "load", "sorted", "state", "final"


def write_run(path: Path, survival: np.ndarray, images: int) -> None:
    """Results as `mikado detect` writes them, drawn without frames."""
    rng, count = np.random.default_rng(images), len(survival) * images
    with h5py.File(path, "w") as file:
        file.attrs.update(mikado_detections=1, calibration="0" * 16)
        file["sites"] = 9 + 6.0 * np.indices((10, 10)).reshape(2, -1).T
        file["shot"], file["image"] = np.divmod(np.arange(count), images)
        file.create_dataset("image_names", data=NAMES[:images], dtype=h5py.string_dtype())
        file["threshold"], file["shift"] = np.full(count, 50.0), np.zeros((count, 2))
        file["frame"], file["misfit"] = np.arange(count), np.ones(count)
        for name, text in ("file", "frames.npy"), ("flags", ""):
            file.create_dataset(name, data=np.full(count, text, object), dtype=h5py.string_dtype())
        file["failed_frame"] = np.zeros(0, int)
        for name, dtype in ("occupied", "?"), ("brightness", "f4"), ("probability", "f4"):
            file.create_dataset(name, (count, SITES), dtype)
        for first in range(0, len(survival), PIECE):
            kept = survival[first : first + PIECE, None]
            draws = [rng.random((len(kept), SITES)) < p for p in (0.55, *[kept * (1 - LOSS)] * (images - 1))]
            atoms = np.logical_and.accumulate(draws).transpose(1, 0, 2).reshape(-1, SITES)
            light = 100 * atoms + 22 * rng.standard_normal(atoms.shape, np.float32)
            rows = slice(first * images, first * images + len(atoms))
            file["occupied"][rows], file["brightness"][rows] = light > 50, light
            file["probability"][rows] = 1 / (1 + np.exp((50 - light) * 100 / 22**2))


def write_recording(path: Path, run: Path, x: np.ndarray) -> None:
    """The same results as the service records them."""
    calibration = Calibration.from_dict(scene(10, 6, 1.3, 100))
    common = {"v": 1, "run": "0" * 12, "camera": "", "status": "ok", "calibration": calibration.identity}
    common |= {"method": "mikado", "flags": [], "shift": [0.0, 0.0], "threshold": 50.0, "misfit": 1.0}
    common |= {"calibration_name": "main", "lattice_shape": [10, 10], "late": False}
    common |= {"detect_ms": 0.2, "total_ms": 0.3}
    with h5py.File(run) as file, closing(sqlite3.connect(path)) as database:
        images = len(file["occupied"]) // len(x)
        database.executescript(schema.TABLES)
        database.execute(
            "INSERT INTO calibrations VALUES (?, ?)", (calibration.identity, calibration.to_bytes())
        )
        for first in range(0, images * len(x), PIECE):
            arrays = {
                name: file[name][first : first + PIECE] for name in ("occupied", "brightness", "probability")
            }
            for row, number in enumerate(range(first, first + len(arrays["occupied"]))):
                header = common | {name: values[row].tobytes() for name, values in arrays.items()}
                shot, image = divmod(number, images)
                header |= {"sequence": number + 1, "frame": number, "shot": shot, "image": image}
                header |= {
                    "atoms": header["occupied"].count(1),
                    "time": float(number),
                    "image_name": NAMES[image],
                }
                header["parameters"] = {"x": float(x[shot])}
                database.execute("INSERT INTO results (time, header) VALUES (?, ?)", (number, pack(header)))
        database.commit()


def scene(side: int, spacing: float, hwhm: float, brightness: float) -> dict:
    return {
        "camera": {"shape": [int((side - 1) * spacing) + 19] * 2, "offset": 0, "gain": 1, "read_noise": 1},
        "lattice": {"origin": [9, 9], "vectors": [[spacing, 0], [0, spacing]], "shape": [side, side]},
        "psf": {"kind": "gaussian", "hwhm": hwhm},
        "signal": {"brightness": brightness, "spread": 0.1},
    }


class Run(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float  # at the peak
    answer: dict


def measure(folder: Path, *words: str) -> Run:
    with (folder / "answer.json").open("w") as answer:
        start, peak, busy = time.perf_counter(), 0, 0.0
        process = psutil.Popen([*MIKADO, *words, "--json"], cwd=folder, stdout=answer)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = process, *process.children()  # on Windows, the first is only a launcher
                peak = max(peak, *(each.memory_info().rss for each in family))
                busy = max(busy, *(each.cpu_times().user + each.cpu_times().system for each in family))
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"mikado {words[0]} failed")
    return Run(
        time.perf_counter() - start, busy, peak / 1e6, json.loads((folder / "answer.json").read_text())
    )


def write_scan(folder: Path, shots: int, images: int) -> np.ndarray:
    """A line, as HDF5 with a table of parameters and as a recording, and repeats. Returns the settings."""
    x = np.resize(np.linspace(-3, 3, 61).round(1), shots)
    write_run(folder / "run.h5", lorentzian(x, CENTRE, 1.2, -0.9, 1), images)
    write_run(folder / "repeats.h5", np.ones(len(x) // 10), max(3, images))
    (folder / "scan.csv").write_text("shot,x\n" + "".join(f"{n},{each}\n" for n, each in enumerate(x)))
    write_recording(folder / "run.sqlite", folder / "run.h5", x)
    return x


def events(folder: Path, frames: int) -> str:
    x = write_scan(folder, frames // 4, 4)
    np.savetxt(folder / "pairs.csv", np.arange(SITES).reshape(-1, 2), "%d", ",")
    measure(folder, "fidelity", "repeats.h5", "-o", "rates.json")
    state = "--by", "x", "--event", "state", "--given", "sorted & final"
    parity = *state[:3], "~(state[0] ^ state[1])", *state[4:], "--groups", "pairs.csv"
    cases = {
        "A state": state,
        "A parity": parity,
        "A parity, corrected": (*parity, "--correct", "rates.json"),
    }
    sources = {"HDF5": ("run.h5", "--parameters", "scan.csv"), "Recording": ("run.sqlite",)}
    rows = []
    for name, words in cases.items():
        runs = [measure(folder, "scan", *source, *words) for source in sources.values()]
        if runs[0].answer["points"] != runs[1].answer["points"]:
            sys.exit(f"{name}: the file and the recording disagree")
        rows.append([name, *(f"{run.processor_seconds:.1f} s, {run.megabytes:.0f} MB" for run in runs)])
    return table([f"{len(x):,} shots of 4 images of {SITES} sites", *sources], rows)


def scale(folder: Path, frames: int) -> str:
    x = write_scan(folder, frames // 2, 2)
    start = time.perf_counter()
    with h5py.File(folder / "run.h5") as file:
        before, after = file["occupied"][:].reshape(-1, 2, SITES).transpose(1, 0, 2)
        point = np.unique(
            np.loadtxt(folder / "scan.csv", delimiter=",", skiprows=1)[:, 1], return_inverse=True
        )[1]
        np.bincount(point, (before & after).sum(1)) / np.bincount(point, before.sum(1))
    bare = time.perf_counter() - start
    fitted = "scan", "run.h5", "--parameters", "scan.csv", "--by", "x", "--fit", "lorentzian"
    cases = {
        f"`fidelity`, {len(x) // 10:,} shots": ("fidelity", "repeats.h5", "-o", "rates.json"),
        "`scan --fit`": fitted,
        "`scan --fit --correct`": (*fitted, "--correct", "rates.json"),
        "`scan --fit --by-site`": (*fitted, "--by-site"),
        "`scan --fit`, from a recording": ("scan", "run.sqlite", *fitted[4:]),
        "`correlation`": ("correlation", "run.h5"),
    }
    rows = []
    for name, words in cases.items():
        seconds, _, megabytes, answer = measure(folder, *words)
        if "fit" in answer and abs(answer["fit"]["centre"]["value"] - CENTRE) > 0.05:
            sys.exit(f"{name} missed the centre")
        rows.append((name, f"{seconds:.1f}", f"{seconds / bare:.0f}", f"{megabytes:.0f}"))
    return table([f"{len(x):,} shots of {SITES} sites", "Seconds", "Over a bare count", "Peak MB"], rows)


def correction(folder: Path, frames: int) -> str:
    rng, rows, truth = np.random.default_rng(0), [], np.array([0, 0.03, 0.5, 1])
    scenes = {"Resolved, 25 photoelectrons": (6, 1.3, 25), "a/r = 1.25, 200 photoelectrons": (2.5, 2, 200)}
    for name, optics in scenes.items():
        calibration = Calibration.from_dict(scene(20, *optics))
        calibration.save(folder / "cal.npz")
        simulator, x, data = Simulator(calibration), np.resize(truth, frames // 4), []
        for images, kept in (3, np.ones((frames // 6, 1))), (2, x[:, None]):
            chances = 0.55, *[kept * (1 - LOSS)] * (images - 1)
            atoms = np.logical_and.accumulate([rng.random((len(kept), 400)) < p for p in chances])
            pixels = [[simulator.frame(each).pixels for each in shot] for shot in atoms.transpose(1, 0, 2)]
            np.save(folder / "frames.npy", pixels)
            words = "detect", "frames.npy", "-c", "cal.npz", "-o", f"{images}.npz", "--workers", "1"
            subprocess.run([*MIKADO, *words], cwd=folder, check=True, stdout=subprocess.DEVNULL)
            data.append(open_results(folder / f"{images}.npz"))
        for label, rates in (f"{name}: as read", None), ("corrected", fidelity(data[0])):
            points = scan(data[1].assign_coords(x=("shot", x)), "x", correct=rates).data
            rows.append(
                [
                    label,
                    *(with_error(each, "±") for each in 100 * np.transpose(figure_of(points, "survival"))),
                ]
            )
    return table(["True survival, %", *(f"{100 * each:g}" for each in truth)], rows)


def main() -> None:
    studies = {"scale": (scale, 2_000_000), "events": (events, 4_000_000), "correction": (correction, 30_000)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--frames", type=int, help="sets the size")
    parser.add_argument("--write", action="store_true", help="put the table into docs/figures.md")
    arguments = parser.parse_args()
    study, frames = studies[arguments.study]
    with tempfile.TemporaryDirectory() as scratch:
        text = study(Path(scratch), arguments.frames or frames)
    publish(FIGURES if arguments.write else None, arguments.study, text)


if __name__ == "__main__":
    main()
