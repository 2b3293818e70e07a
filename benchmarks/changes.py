"""Change the apparatus under a running detector, and count the frames until it is flagged or followed.

Slow changes run until they are flagged, and give the errors at that moment.

    python benchmarks/changes.py FOLDER [--keep FOLDER] [--write]

The folder holds the real frames that docs/figures.md names. Every set is also run unchanged, to count
the false alarms.
"""

import argparse
import itertools
from collections import Counter
from pathlib import Path

import numpy as np
from doc_tables import FIGURES, publish, table
from scipy import ndimage, special
from scipy.spatial import cKDTree

from mikado import Calibration, CalibrationError, Detector, Simulator, calibrate
from mikado.cache import scratch
from mikado.contract.wire.results import UNTRUSTED
from mikado.model.lattice import site_spacing

BEFORE, DURING, AFTER, FITTED = 20, 60, 40, 200  # frames
RAMP, AROUND = 600, 30  # frames of a slow change, and those before its flag whose errors are counted
STRAY = 2  # frames of a stretch that may differ from the rest

# The frames that calibrate each real set, and the arrays that are then watched.
REAL = {
    "tweezers-emccd": (500, ["frames"]),
    "tweezers-scmos": (300, ["frames", "dark"]),
    "tweezers-line": (None, ["frames", "first", "second", "dark"]),
    "tweezer-single": (500, ["frames", "other"]),
    "tweezers-two": (None, ["frames"]),
    "scan-sideband": (None, ["frames"]),
    "ions-five": (None, ["frames", "later", "dark"]),
    "lattice-triangular": (None, ["frames"]),
    "lattice-square": (None, ["frames"]),
}


def apparatus(side, spacing, hwhm, brightness, uneven, pattern, **camera):
    """A square array in the middle of the frame, so that a flip puts sites on sites."""
    rng, size = np.random.default_rng(0), round((side - 1) * spacing) + 27
    first = (size - 1 - (side - 1) * spacing) / 2
    return Calibration.from_dict(
        {
            "camera": {"shape": [size, size], "offset": 500} | camera,
            "lattice": {"origin": [first] * 2, "vectors": [[spacing, 0], [0, spacing]], "shape": [side] * 2},
            "psf": {"kind": "gaussian", "hwhm": hwhm},
            "signal": {
                "brightness": brightness,
                "background": 0.1,
                "site_brightness": brightness * rng.normal(1, uneven, side**2),
            },
            "pixels": {
                "origin": [0, 0],
                "shape": [size] * 2,
                "offset": rng.normal(500, pattern, (size, size)),
            },
        }
    )


SIMULATED = {
    "CMOS tweezers": apparatus(8, 7, 1.5, 200, 0.0, 2.0, gain=4, read_noise=1.5),
    "EMCCD tweezers": apparatus(10, 6, 1.3, 30, 0.12, 0.0, gain=40, read_noise=0.25, excess_noise=2),
    "Lattice": apparatus(20, 3, 2.0, 400, 0.1, 0.0, gain=4, read_noise=1.0),
}


def changes_of(calibration):
    """Each change as the atoms' relative brightness, and what is done to the counts."""
    camera, step = calibration.camera, round(site_spacing(calibration.sites))
    dark = np.sqrt(camera.read_noise**2 + camera.excess_noise * calibration.signal.background) * camera.gain
    pixels = np.indices(camera.shape)
    site = np.rint(calibration.sites[len(calibration.sites) // 3])
    hot = (pixels == site[:, None, None]).all(0) * 0.5 * camera.gain * calibration.signal.brightness
    return {
        "Atoms 0.75 times as bright": (0.75, np.asarray),
        "Atoms 0.5 times as bright": (0.5, np.asarray),
        "Atoms 0.3 times as bright": (0.3, np.asarray),
        "Offset up by the dark noise": (1, lambda frame: frame + dark),
        "Offset down by 5 times that": (1, lambda frame: frame - 5 * dark),
        "Gain 1.3 times": (1, lambda frame: camera.offset + 1.3 * (frame - camera.offset)),
        "Gain 3 times": (1, lambda frame: camera.offset + 3 * (frame - camera.offset)),
        "Region moved by a spacing": (1, lambda frame: np.roll(frame, step, 1)),
        "Region moved by 2/3 of one": (1, lambda frame: np.roll(frame, round(2 * step / 3), 0)),
        "Mirrored": (1, np.fliplr),
        "Transposed": (1, np.transpose),
        "Hot pixel of half an atom": (1, lambda frame: frame + hot),
        "Lower half blank": (1, lambda frame: np.where(2 * pixels[0] > len(frame), camera.offset, frame)),
    }


def simulated_shots(truth, brightness, seed):
    signal = truth.signal.replace(site_brightness=brightness * truth.site_brightness)
    simulator = Simulator(truth.replace(signal=signal), seed)
    return (simulator.frame()[:2] for _ in itertools.count())


def settled(good):
    """The first frame, from 1, of a last stretch that is `good` but for strays. None if that is short."""
    bad_later = np.cumsum(~good[::-1])[::-1]
    starts = np.flatnonzero(good & (bad_later <= STRAY))
    return starts[0] + 1 if len(starts) and starts[0] < len(good) - 10 else None


def outcome(detector, order, usual, changed, alter):
    """One change and its undoing, in words."""

    def run(shots, count, alter=np.asarray):
        pairs = [
            (detector.detect(alter(frame.astype(float))), truth)
            for frame, truth in itertools.islice(shots, count)
        ]
        flagged = np.array([bool(UNTRUSTED.intersection(found.flags)) for found, _ in pairs])
        wrong = np.array([np.mean(found.occupied[order] != truth) for found, truth in pairs])
        return flagged, wrong, [found for found, _ in pairs]

    detector.reset()
    most_wrong = 0.1 + 2 * run(usual, BEFORE)[1].mean()
    flagged, wrong, found = run(changed, DURING, alter)
    noticed = np.array([bool(each.changes) for each in found])
    if first := settled(flagged):
        text = f"flagged {first}"
    elif first := settled(~flagged & noticed & (wrong < most_wrong)):
        text = f"followed {first}"
    else:
        text = "harmless" if settled(~flagged & (wrong < most_wrong)) else "**missed**"
    silent = np.count_nonzero(~flagged & (wrong >= most_wrong))
    flagged, wrong, _ = run(usual, AFTER)
    back = settled(~flagged & (wrong < most_wrong)) or "**never**"
    return f"{text}, {back}" + (f" ({silent} wrong)" if silent else "")


def column(calibration, sites, usual, dimmed=None):
    detector, order = Detector(calibration), cKDTree(calibration.sites).query(sites)[1]
    cells = {}
    for name, (brightness, alter) in changes_of(calibration).items():
        changed = usual if brightness == 1 else dimmed and dimmed(brightness)
        cells[name] = outcome(detector, order, usual, changed, alter) if changed else ""
    return cells


def slow_changes_of(truth):
    """Each change as what it does to the light of a frame's atoms, at a progress from 0 to 1."""
    sites, hwhm = truth.sites, truth.psf.hwhm
    centre, side = sites.mean(0), (sites[:, 1] - sites[:, 1].min()) / np.ptp(sites[:, 1])
    reach = np.hypot(*(sites - centre).T).max()
    pattern = np.random.default_rng(0).normal(0, 0.15, len(sites))
    peak = truth.signal.brightness * np.log(2) / (np.pi * hwhm**2)

    def warp(light, stretch=0.0, angle=0.0):
        matrix = np.array([[1 + stretch, angle], [-angle, 1 + stretch]])
        return ndimage.affine_transform(light, matrix, centre - matrix @ centre)

    return {
        "Defocus, to twice the width": lambda draw, s: ndimage.gaussian_filter(draw(1), 1.5 * hwhm * s),
        "All atoms fade, to a fifth": lambda draw, s: draw(1 - 0.8 * s),
        "One side fades, to a fifth": lambda draw, s: draw(1 - 0.8 * s * side**2),
        "Traps rebalanced, by 15 % rms": lambda draw, s: draw(1 + s * pattern),
        "Rotation, by 3 px at the corners": lambda draw, s: warp(draw(1), angle=3 * s / reach),
        "Magnification, by 3 px there": lambda draw, s: warp(draw(1), stretch=3 * s / reach),
        "Stray light, to a fifth of a spot's peak": lambda draw, s: draw(1) + 0.2 * peak * s,
    }


def slow_outcome(detector, order, truth, change):
    """The true and the estimated errors when the flags begin, or at the end if they never do."""
    rng, camera, count = np.random.default_rng(1), truth.camera, len(truth.sites)
    width = truth.psf.hwhm / np.sqrt(np.log(2))
    rows, columns = (
        np.diff(special.erf((np.arange(length + 1) - 0.5 - truth.sites[:, axis, None]) / width)) / 2
        for axis, length in enumerate(camera.shape)
    )
    detector.reset()
    wrong, flagged = [], []
    for progress in np.linspace(0, 1, RAMP):
        filled = rng.random(count) < 0.6
        atoms = filled * truth.site_brightness * rng.normal(1, truth.signal.spread, count)
        light = change(lambda factor, atoms=atoms: (rows.T * atoms * factor) @ columns, progress)
        electrons = rng.poisson(light.clip(0) + truth.signal.background).astype(float)
        if camera.excess_noise > 1:
            electrons = rng.gamma(electrons)
        noise = rng.normal(0, camera.read_noise, camera.shape)
        found = detector.detect(truth.pixels.offset + camera.gain * (electrons + noise))
        wrong.append(np.mean(found.occupied[order] != filled))
        flagged.append("poor_fit" in found.flags)
        if stopped := sum(flagged[-2 * STRAY - 1 :]) > STRAY:
            break
    errors = f"{100 * np.mean(wrong[-AROUND:]):.1f} ({100 * found.error_rate:.1f})"
    return f"flagged at {errors}" if stopped else f"trusted at {errors}"


def slow_table(keep):
    columns = {}
    for name, truth in SIMULATED.items():
        frames = [frame for frame, _ in itertools.islice(simulated_shots(truth, 1, 0), FITTED)]
        calibration = fitted(keep, name, np.array(frames))
        detector, order = Detector(calibration), cKDTree(calibration.sites).query(truth.sites)[1]
        changes = {"None": lambda draw, _: draw(1)} | slow_changes_of(truth)
        columns[name] = {
            what: slow_outcome(detector, order, truth, change) for what, change in changes.items()
        }
    rows = [(change, *(cells[change] for cells in columns.values())) for change in columns[name]]
    return table(("Slow change", *columns), rows)


def fitted(folder, name, frames, **options):
    path = folder and folder / f"{name}.npz"
    if path and path.exists():
        return Calibration.load(path)
    calibration = calibrate(frames, **options)
    if path:
        calibration.save(path)
    return calibration


def real_set(folder, keep, name):
    with np.load(folder / f"{name}.npz") as file:
        data = dict(file)
    if name == "lattice-triangular":
        data["frames"] = data["frames"][:, :118, 400:680]
    options = {
        "tweezers-line": {"sites": data.get("sites")},
        "ions-five": {"dark": data.get("dark")},
        "lattice-triangular": {"lattice": True},
        "lattice-square": {"lattice": True, "spacing": 3},
    }
    return fitted(keep, name, data["frames"][: REAL[name][0]], **options.get(name, {})), data


def false_alarms(folder, keep, name):
    try:
        calibration, data = real_set(folder, keep, name)
    except CalibrationError:
        return name, "", "", "the calibration is refused"
    detector, flags, frames, untrusted = Detector(calibration), Counter(), 0, 0
    for key in REAL[name][1]:
        detector.reset()
        for frame in data[key]:
            found = detector.detect(frame).flags
            flags.update(found)
            frames, untrusted = frames + 1, untrusted + bool(UNTRUSTED.intersection(found))
    counts = ", ".join(f"`{flag}` {count}" for flag, count in flags.most_common())
    return name, f"{frames:,}", f"{100 * untrusted / frames:.2f}", counts or "none"


def changes_table(folder, keep):
    columns = {}
    for name, truth in SIMULATED.items():
        usual = simulated_shots(truth, 1, 0)
        calibration = fitted(keep, name, np.array([frame for frame, _ in itertools.islice(usual, FITTED)]))
        columns[name] = column(
            calibration, truth.sites, usual, lambda level, truth=truth: simulated_shots(truth, level, 1)
        )
    for name in "tweezers-emccd", "tweezers-scmos":
        calibration, data = real_set(folder, keep, name)
        shots = list(zip(data["frames"], data["labels"], strict=True))[REAL[name][0] :]
        columns[name] = column(calibration, data["sites"], itertools.cycle(shots))
    rows = [(change, *(cells[change] for cells in columns.values())) for change in columns[name]]
    return table(("Change", *columns), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the calibrations for the next run")
    parser.add_argument("--write", action="store_true", help="update docs/figures.md")
    options = parser.parse_args()
    page = FIGURES if options.write else None
    if options.keep:
        options.keep.mkdir(parents=True, exist_ok=True)
    with scratch():
        tables = changes_table(options.folder, options.keep), slow_table(options.keep)
        publish(page, "changes", "\n\n".join(tables))
        rows = [false_alarms(options.folder, options.keep, name) for name in REAL]
        publish(page, "false-alarms", table(("Set", "Frames", "% untrusted", "Frames with each flag"), rows))
