"""A simulated lab that can load any hologram, and its layouts."""

import itertools

import numpy as np

from mikado import Calibration, Layout, Simulator, calibrate
from mikado_client import ResultError
from processes import PATIENCE

ORIENTATION = "right,up"
SHAPE = 64, 72
PIXELS_PER_UM = np.array([[-0.1, 2.0], [-2.0, -0.1]])  # rows and columns, for x and for y


def grid(columns=5, rows=4, prefix="q"):
    """Symmetric, 4 um apart, with its top row as the zone `store`."""
    cells = np.indices((columns, rows)).reshape(2, -1).T
    zones = np.where(cells[:, 1] == rows - 1, "store", "work")
    names = [f"{prefix}{number}" for number in range(len(cells))]
    return Layout(4.0 * (cells - cells.mean(0)), names, "um", {"zone": zones})


def ring(count=12, radius=8.5, prefix="r"):
    angles = 2 * np.pi * np.arange(count) / count
    points = np.round(radius * np.column_stack([np.cos(angles), np.sin(angles)]), 3)
    return Layout(points, [f"{prefix}{number}" for number in range(count)], "um")


GRID, RING = grid(), ring()


def write_layout(path, layout):
    rows = zip(layout.names, *layout.points.T.tolist(), *layout.columns.values(), strict=True)
    header = "name", f"x ({layout.unit})", f"y ({layout.unit})", *layout.columns
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (header, *rows)), "utf-8")
    return path


def apparatus(points, brightness=600.0):
    """The truth, for traps at these (x, y)."""
    return Calibration.from_dict(
        {
            "camera": {"shape": SHAPE, "offset": 100.0, "gain": 2.0, "read_noise": 1.0},
            "sites": {"positions": np.divide(SHAPE, 2) + points @ PIXELS_PER_UM},
            "psf": {"kind": "gaussian", "hwhm": 1.3},
            "signal": {"brightness": brightness, "spread": 0.05},
        }
    )


def with_layout(layout=GRID):
    return calibrate(like=apparatus(layout.points), layout=layout, orientation=ORIENTATION)


class Lab:
    """Takes shots of the hologram that is loaded, and gets their results from a service."""

    def __init__(self, service, layout=GRID, **publishing):
        self.camera, self.results = service.publisher(**publishing), service.subscriber()
        self.control = service.controller()
        self._shots, self._seeds = itertools.count(), itertools.count()
        self.load_hologram(layout)

    def load_hologram(self, layout, brightness=600.0):
        self.simulator = Simulator(apparatus(layout.points, brightness), next(self._seeds))

    def send(self, shot, image=0):
        """Returns the truth."""
        frame = self.simulator.frame()
        self.camera.send(frame.pixels, shot, image)
        return frame.occupied

    def result(self, shot, image=0):
        try:
            return self.results.wait_for(shot, image, timeout=PATIENCE)
        except ResultError as error:
            assert error.result, error
            return error.result

    def take(self, shots=1):
        """The last result, and whether all were right and unflagged."""
        right = True
        for shot in itertools.islice(self._shots, shots):
            truth, result = self.send(shot), self.result(shot)
            right &= result.ok and not result.flags and np.array_equal(result.occupied, truth)
        return result, right
