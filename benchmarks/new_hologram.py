"""Time a running service from the request for a new layout to the first result with it, and the way back.

The service has a calibration that was fitted to simulated frames of 1,024 traps. Each new layout is a CSV
file of 1,000 other traps. The first switch after the start is listed by itself, since it may load code.
Processor time is the service's, and says more than the clock does on a busy machine.

A second table has the time to match 12,000 shuffled traps to their spots: turned, mirrored and distorted,
with 1 % of the traps dark and five strays. It includes the search for other placements, and the map.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from doc_tables import FIGURES, publish, table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from holograms import write_layout
from mikado import Calibration, Layout, Simulator, calibrate
from mikado.fitting.layout.mapping import map_of
from mikado.fitting.layout.matching import best_match, only_placement, refuse_mismatch, traps_of
from mikado.fitting.layout.orientation import Orientation
from processes import PATIENCE, Service, interpreter

SIDE, TRAPS, PITCH = 32, 1000, 4.0  # the pitch is in micrometres
# Pixels between traps, the PSF's half width, and photoelectrons per atom.
SCENES = {"resolved": (8.0, 1.5, 150.0), "crowded": (3.6, 1.8, 500.0)}


def square():
    return PITCH * (np.indices((SIDE, SIDE)).reshape(2, -1).T - (SIDE - 1) / 2)


def new_layout(rng):
    """A triangular pattern with gaps, somewhere within the square."""
    column, row = np.indices((SIDE - 1, SIDE + 3)).reshape(2, -1)
    points = PITCH * np.column_stack([column + row % 2 / 2, row * np.sqrt(3) / 2])
    points = points[np.sort(rng.choice(len(points), TRAPS, replace=False))]
    points += rng.uniform(-1, 1, 2) - points.mean(0)
    return Layout(points.round(4), [f"q{number}" for number in range(TRAPS)], "um")


def apparatus(points, spacing, hwhm, brightness):
    size = round(SIDE * spacing + 30)
    positions = size / 2 + points @ np.array([[-0.02, 1], [-1, -0.02]]) * spacing / PITCH
    return Calibration.from_dict(
        {
            "camera": {"shape": [size, size], "offset": 200, "gain": 4, "read_noise": 1},
            "sites": {"positions": positions},
            "psf": {"kind": "gaussian", "hwhm": hwhm},
            "signal": {"brightness": brightness},
        }
    )


def fitted(scene):
    simulator = Simulator(apparatus(square(), *scene), seed=1)
    frames = np.rint([simulator.frame().pixels for _ in range(60)]).astype(np.uint16)
    return calibrate(frames, layout=Layout(square(), unit="um"), orientation="right,up")


def rows(name, switches, folder):
    scene, rng = SCENES[name], np.random.default_rng(0)
    fitted(scene).save(folder / "cal.npz")
    layouts = [new_layout(rng) for _ in range(1 + switches)]
    with Service(folder / "cal.npz", env={"MIKADO_CACHE": str(folder / "cache")}) as service:
        camera, results, control = service.publisher(), service.subscriber(), service.controller()
        process = interpreter(service.process)

        def switch(layout, shot):
            """Seconds by the clock and of the processor, and the share of sites that were read wrongly."""
            file = write_layout(folder / "traps.csv", layout)
            frame = Simulator(apparatus(layout.points, *scene), shot).frame()
            start, used = time.perf_counter(), sum(process.cpu_times()[:2])
            (status,) = control.set_layout(file)["calibrations"]
            camera.send(frame.pixels, shot)
            result = results.wait_for(shot, timeout=PATIENCE)
            seconds, processor = time.perf_counter() - start, sum(process.cpu_times()[:2]) - used
            assert result.layout == status["layout"]
            return seconds, processor, np.mean(result.occupied != frame.occupied)

        first, *new = (switch(layout, shot) for shot, layout in enumerate(layouts))
        back = [switch(layout, shot) for shot, layout in enumerate(layouts[:-1], len(layouts))]
    for title, measured in ("the first new layout", [first]), ("later ones", new), ("a cached one", back):
        seconds, processor, wrong = np.transpose(measured)
        times = (f"{each:.2f}" for each in (np.median(seconds), seconds.max(), np.median(processor)))
        yield f"{TRAPS:,} {name} traps, {title}", *times, f"{wrong.mean():.2%}"


def match_row(name):
    rng = np.random.default_rng(0)
    points = PITCH * np.indices((120, 100)).reshape(2, -1).T
    if name == "scattered":
        points = points + rng.uniform(-0.3, 0.3, points.shape) * PITCH
    layout = Layout(rng.permutation(points))
    cosine, sine = np.cos(np.radians(20)), np.sin(np.radians(20))
    sites = (layout.points - points.mean(0)) @ (2 * np.array([[-sine, cosine], [cosine, sine]]))
    field = sites / np.hypot(*sites.T).max()
    sites += 3 * field * np.square(field).sum(1, keepdims=True)
    spots = np.r_[sites[rng.random(len(sites)) > 0.01], rng.uniform(-500, 500, (5, 2))]
    spots = rng.permutation(spots) + rng.normal(0, 0.1, spots.shape)

    start, stated = time.perf_counter(), Orientation.parse("20,290") if name == "square" else None
    match = refuse_mismatch(best_match(traps_of(layout), spots), len(sites), len(spots))
    layout_map = map_of(layout, spots, only_placement(match, stated), stated)
    seconds = time.perf_counter() - start
    furthest = np.hypot(*(layout_map.to_camera(layout.points) - sites).T).max()
    return f"{len(sites):,} traps, {name}", f"{seconds:.1f}", f"{furthest:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=SCENES)
    parser.add_argument("--switches", type=int, default=8, choices=range(1, 16), metavar="1..15")
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    options = parser.parse_args()
    if options.only and options.write:
        parser.error("--write needs every row: leave --only out")
    lines = []
    for name in [options.only] if options.only else SCENES:
        with tempfile.TemporaryDirectory() as folder:
            lines += rows(name, options.switches, Path(folder))
    header = "From the request to the first result", "Median, s", "Slowest, s", "Processor, s", "Sites wrong"
    publish(FIGURES if options.write else None, "new-hologram", table(header, lines))
    if not options.only:
        header = "Matching a layout", "Seconds", "The map's largest error, px"
        lines = [match_row(name) for name in ("square", "scattered")]
        publish(FIGURES if options.write else None, "layout-match", table(header, lines))


if __name__ == "__main__":
    main()
