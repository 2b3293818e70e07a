"""A closed loop on a simulated tweezer array: load, image, detect, rearrange, image again.

    python examples/closed_loop.py

The detection is done by the real service, in a process of its own, once with mikado and once with
binning. Both see the same loadings. Moves are perfect here, so a defect comes from a wrong detection, or
from a loading with too few atoms.

The sorter never sees a pixel. The service is given the layout of the tweezers, so its results are in the
hardware's order, and the moves are in micrometres. `plan_moves` only stands in for your own planner.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mikado import Calibration, Layout, MikadoError, Simulator
from mikado_client import Control, FramePublisher, ResultError, ResultSubscriber

Sites = NDArray[np.bool_]
Points = NDArray[np.float64]  # (n, 2) x and y, in the layout's unit

SIDE, TARGET_SIDE, FILLING, HWHM, MARGIN = 12, 8, 0.6, 2.0, 9.0
PITCH = 5.0  # micrometres between two tweezers


def layout_of_tweezers() -> Layout:
    """As the hardware lists them: column by column, with y upwards. A lab would use `read_layout`."""
    cells = np.indices((SIDE, SIDE)).reshape(2, -1).T
    from_centre = cells - (SIDE - 1) / 2
    is_target = (np.abs(from_centre) < TARGET_SIDE / 2).all(1)
    return Layout(
        PITCH * from_centre,
        names=[f"{chr(ord('A') + column)}{row + 1}" for column, row in cells],
        unit="um",
        columns={"zone": np.where(is_target, "target", "reservoir")},
    )


def array_of_tweezers(spacing: float, photons: float) -> Calibration:
    """What the service starts with. Its sites are in the camera's order: row by row, from the top."""
    size = round(2 * MARGIN + (SIDE - 1) * spacing)
    return Calibration.from_dict(
        {
            "camera": {"shape": [size, size], "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
            "lattice": {"origin": [MARGIN] * 2, "vectors": [[spacing, 0], [0, spacing]], "shape": [SIDE] * 2},
            "psf": {"kind": "gaussian", "hwhm": HWHM},
            "signal": {"brightness": photons, "spread": 0.1, "background": 0.0},
        }
    )


def simulated_camera(calibration: Calibration, tweezers: Points, seed: int) -> Simulator:
    """It images atoms that are listed in the hardware's order, with x to the right and y upwards."""
    pixels_per_um = np.ptp(calibration.sites) / np.ptp(tweezers)
    x, y = pixels_per_um * tweezers.T
    positions = calibration.sites.mean(0) + np.column_stack([-y, x])
    return Simulator(calibration.replace(lattice=None, site_list={"positions": positions}), seed)


def plan_moves(traps: Points, seen: Sites, target: Sites) -> tuple[Points, Points]:
    """Where to pick atoms up, and where to put them down. Squared lengths favour many short moves."""
    sources, goals = traps[seen], traps[target]
    chosen, filled = linear_sum_assignment(cdist(sources, goals, "sqeuclidean"))
    needed = (sources[chosen] != goals[filled]).any(1)
    return sources[chosen][needed], goals[filled][needed]


def move(tweezers: Points, atoms: Sites, starts: Points, ends: Points) -> Sites:
    """What the moves do to the real atoms. An empty tweezer brings nothing, and a pair is lost."""
    sources, goals = (cdist(points, tweezers).argmin(1) for points in (starts, ends))
    after = atoms.copy()
    after[sources] = False
    after[goals] ^= atoms[sources]
    return after


@contextmanager
def service(
    calibration: Calibration, method: str
) -> Iterator[tuple[FramePublisher, ResultSubscriber, Control]]:
    """Start `mikado serve`, and connect to it. In a lab it would be running already."""
    with ExitStack() as probes:
        ports = [probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in "abc"]
    frames, results, control = (f"tcp://127.0.0.1:{port}" for port in ports)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        calibration.save(Path(folder, "cal.npz"))
        command = [sys.executable, "-m", "mikado_server", "serve", "-c", "cal.npz", "--method", method]
        command += ["--frames", frames, "--results", results, "--control", control]
        process = subprocess.Popen(command, cwd=folder, stderr=log, env=os.environ | {"MIKADO_STATE": folder})
        try:
            with FramePublisher(frames) as camera:
                while not camera.connected:
                    if process.poll() is not None:
                        raise MikadoError(Path(log.name).read_text("utf-8", "replace").strip())
                    time.sleep(0.05)
                with ResultSubscriber(results) as answers, Control(control) as requests:
                    answers.wait_for_service(timeout=60)
                    yield camera, answers, requests
        finally:
            process.terminate()
            process.wait()


def run(calibration: Calibration, method: str, shots: int, seed: int) -> tuple[str, list[str]]:
    """One line of the table, and the first moves that were made."""
    hardware = layout_of_tweezers()
    loadings = np.random.default_rng(seed).random((shots, len(hardware.points))) < FILLING
    simulator = simulated_camera(calibration, hardware.points, seed + 1)
    perfect = confirmed = refused = 0
    delays = []
    first_moves: list[str] = []
    with service(calibration, method) as (camera, answers, requests):
        # A square looks the same turned or mirrored, so it needs to be told where x and y point.
        requests.set_layout(hardware, orientation="right,up")
        layout = requests.describe()["layout"]
        traps, target = layout["points"], np.array(layout["columns"]["zone"]) == "target"

        def look(atoms: Sites, shot: int, image: int) -> Sites:
            pixels = simulator.frame(atoms).pixels
            start = time.perf_counter()
            camera.send(pixels, shot, image)
            try:
                return answers.wait_for(shot, image).occupied
            finally:
                delays.append(1e3 * (time.perf_counter() - start))

        for shot, atoms in enumerate(loadings):
            try:
                starts, ends = plan_moves(traps, look(atoms, shot, 0), target)
                sorted_atoms = move(hardware.points, atoms, starts, ends)
                first_moves = first_moves or moves_in_words(starts, ends, layout["unit"])
                perfect += bool(sorted_atoms[target].all())
                confirmed += bool(look(sorted_atoms, shot, 1)[target].all())
            except ResultError as error:
                if error.result is None:
                    raise
                refused += 1  # the service did not trust a frame: a sequencer would drop this shot
    median, slow = np.percentile(delays, [50, 99])
    line = f"{method:8}{perfect / shots:12.1%}{confirmed / shots:12.1%}{refused:9}{median:11.2f}{slow:9.2f}"
    return line, first_moves


def moves_in_words(starts: Points, ends: Points, unit: str) -> list[str]:
    return [
        f"({x:+5.1f}, {y:+5.1f}) to ({to_x:+5.1f}, {to_y:+5.1f}) {unit}"
        for (x, y), (to_x, to_y) in zip(starts, ends, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shots", type=int, default=500)
    parser.add_argument(
        "--spacing", type=float, default=4.0, help=f"pixels; the PSF's half width is {HWHM:g}"
    )
    parser.add_argument("--photons", type=float, default=150.0, help="photoelectrons per atom")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.shots < 1 or options.seed < 0 or not 1 <= options.spacing <= 100:
        parser.error("give --shots from 1, --seed from 0, and --spacing from 1 to 100")
    try:
        calibration = array_of_tweezers(options.spacing, options.photons)
        print(f"{options.shots} shots: {SIDE} x {SIDE} tweezers, sorted into {TARGET_SIDE} x {TARGET_SIDE}.")
        print(
            f"{'method':8}{'defect-free':>12}{'seen as so':>12}{'refused':>9}{'median ms':>11}{'99 % ms':>9}"
        )
        moves = {}
        for method in "mikado", "binning":
            line, moves[method] = run(calibration, method, options.shots, options.seed)
            print(line, flush=True)
        print(f"\nThe first sorting took {len(moves['mikado'])} moves, as (x, y). They begin:")
        print(*moves["mikado"][:3], sep="\n")
    except MikadoError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
