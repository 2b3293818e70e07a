"""Results with a known truth, made without frames."""

import zipfile

import numpy as np
import xarray as xr


def grid(rows, columns, spacing=5.0):
    return 10 + spacing * np.indices((rows, columns)).reshape(2, -1).T


def dataset(occupied, columns=None, **parameters):
    """A data set of readings (shots, images, sites), on a grid that many columns wide."""
    shots, images, sites = occupied.shape
    i, j = np.divmod(np.arange(sites), columns or sites)
    coordinates = {"shot": np.arange(shots), "image": np.arange(images), "site": np.arange(sites)}
    coordinates |= {"i": ("site", i), "j": ("site", j), "row": ("site", 5.0 * i), "column": ("site", 5.0 * j)}
    coordinates |= {name: ("shot", values) for name, values in parameters.items()}
    variables = {"occupied": (("shot", "image", "site"), occupied.astype(np.float32))}
    return xr.Dataset(variables, coordinates, {"parameters": list(parameters)})


def histories(rng, shots, sites, loading, *kept):
    """The true atoms. Each of `kept` is the chance of lasting into the next image, per shot or per site."""
    draws = [rng.random((shots, sites)) < chance for chance in (loading, *kept)]
    return np.logical_and.accumulate(draws).transpose(1, 0, 2)


def misread(rng, atoms, false_positive, false_negative):
    return atoms ^ (rng.random(atoms.shape) < np.where(atoms, false_negative, false_positive))


def write_detections(path, occupied, sites=None, **columns):
    """A file laid out as `mikado detect` writes it, from readings (shots, images, sites)."""
    shots, images, count = occupied.shape
    rows = occupied.reshape(-1, count)
    arrays = {
        "mikado_detections": 1,
        "calibration": "0123456789abcdef",
        "sites": grid(1, count) if sites is None else sites,
        "file": np.full(len(rows), "frames.npy"),
        "frame": np.arange(len(rows)),
        "shot": np.arange(shots).repeat(images),
        "image": np.tile(np.arange(images), shots),
        "occupied": rows,
        "brightness": np.float32(100) * rows,
        "probability": rows.astype(np.float32),
        "shift": np.zeros((len(rows), 2)),
        "threshold": np.full(len(rows), 50.0),
        "misfit": np.ones(len(rows)),
        "flags": np.full(len(rows), ""),
        "failed_file": np.array([], str),
        "failed_frame": np.array([], int),
    }
    return save_arrays(path, arrays | columns)


def save_arrays(path, arrays, compression=zipfile.ZIP_STORED):
    """`numpy.savez` takes no array called `file`."""
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    return path


def covers(figure, name, truth):
    return (figure[f"{name}_low"] <= truth) & (truth <= figure[f"{name}_high"])


class Qubits:
    """Four images a shot: the loading, the sorted array, a short one of the state 1, and all survivors."""

    sites, target = grid(4, 6), np.arange(24).reshape(4, 6)[:, 1:5].ravel()
    pairs = target.reshape(-1, 2)
    light, noise = np.array([100, 100, 20, 100]), np.array([17, 17, 6, 17])
    loss = 0.05  # between the sorted array and the short image

    def __init__(self, seed=0):
        self.rng = np.random.default_rng(seed)

    def atoms(self, ones):
        """(shots, images, sites) the truth. `ones` (shots, target sites) says which atoms are in state 1."""
        sorted_, bright = np.zeros((2, len(ones), len(self.sites)), bool)
        sorted_[:, self.target], bright[:, self.target] = self.rng.random(ones.shape) < 0.97, ones
        left = sorted_ & (self.rng.random(sorted_.shape) > self.loss)
        return np.stack([self.rng.random(left.shape) < 0.5, sorted_, left & bright, left], 1)

    def write(self, path, ones):
        """As a detector whose threshold follows each frame's filling. Returns the truth and the readings."""
        atoms = self.atoms(ones)
        light, noise = self.light[:, None], self.noise[:, None]
        brightness = (light * atoms + noise * self.rng.standard_normal(atoms.shape)).astype(np.float32)
        occupied = brightness > light * (0.6 - 0.25 * atoms.mean(2, keepdims=True))
        columns = {
            "brightness": brightness.reshape(-1, len(self.sites)),
            "threshold": np.tile(self.light / 2, len(ones)),
        }
        write_detections(path, occupied, self.sites, **columns)
        return atoms, occupied
