"""What every kind of results file is read into."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.layout import Layout
from mikado.contract.wire.results import Quantity
from mikado.errors import MikadoError

QUANTITIES: tuple[str, ...] = get_args(Quantity)
# The columns of `Results.rows`, with what stands in where a file has none. `place` is the row's
# number for `Readings.read`.
COLUMNS: dict[str, Any] = {
    "shot": None, "image": -1, "status": "ok", "flags": "", "calibration": "", "camera": "", "run": "",
    "file": "", "lost": 0, "restarted": False, "bad_shot": False, "threshold": np.nan, "misfit": np.nan,
    "shift_row": np.nan, "shift_column": np.nan, "published": np.nan, "place": -1, "image_name": "",
}  # fmt: skip
_PACKED_AT_ONCE = 2**20


@dataclass
class Readings:
    """The values at each site of the results of one calibration, left on disk."""

    sites: int
    read: Callable[[str, Array], Array]
    """A quantity at increasing places, as (places, sites)."""
    quantities: tuple[str, ...] = QUANTITIES
    positions: Array | None = None
    cells: Array | None = None
    image_names: tuple[str, ...] = ()  # for results that do not carry their own
    backgrounds: tuple[int, ...] = ()  # the images that never hold atoms
    fixed_priors: tuple[int, ...] = ()  # the images whose threshold does not follow the filling
    layout: Layout | None = None
    names: tuple[str, ...] | None = None  # the layout's. A CSV file has them even without it.

    def placed(self, positions: Array, layout: Layout | None) -> "Readings":
        return replace(self, positions=positions, layout=layout, names=layout.names if layout else None)

    def made_with(self, calibration: Calibration) -> "Readings":
        """The same, with what their calibration says of the sites and the images."""
        calibrated = [image for image, kind in enumerate(calibration.image_kinds) if kind is not None]
        backgrounds = tuple(image for image in calibrated if calibration.for_image(image).is_background)
        fixed_priors = tuple(image for image in calibrated if calibration.for_image(image).fixed_prior)
        return replace(
            self.placed(calibration.sites, calibration.layout),
            sites=len(calibration.sites),
            cells=calibration.cells,
            image_names=calibration.image_names or self.image_names,
            backgrounds=backgrounds or self.backgrounds,
            fixed_priors=fixed_priors or self.fixed_priors,
        )


@dataclass
class Results:
    rows: pd.DataFrame
    readings: dict[str, Readings]  # by the calibration's identity
    parameters: pd.DataFrame = field(default_factory=pd.DataFrame)  # indexed like `rows`
    unplaced: int = 0  # frames that failed, and have no row
    unreadable: tuple[str, ...] = ()  # files whose frames the count of shots has skipped
    dropped: int = 0  # results that the service published, and could not record
    folder: str = ""  # where `mikado detect` ran, from which the names of the files start

    def __post_init__(self) -> None:
        for name, absent in COLUMNS.items():
            if name not in self.rows:
                self.rows[name] = constant(absent, len(self.rows)) if isinstance(absent, str) else absent


class Occupancies:
    """Each site's number of atoms in memory, for files in which a row is slow to find again.

    Whether it is filled takes one bit. Only a result with several atoms at some site is kept whole.
    """

    def __init__(self, sites: int) -> None:
        self.sites, self._count = sites, 0
        self._bits, self._unpacked = bytearray(), bytearray()
        self._with_several: dict[int, bytes] = {}

    def add(self, occupation: bytes) -> int:
        """One byte for each site. Returns its place."""
        if len(occupation) != self.sites:
            raise ValueError(f"a result has {len(occupation)} sites, and others {self.sites}")
        if occupation.translate(None, delete=b"\0\1"):
            self._with_several[self._count] = occupation
        self._unpacked += occupation
        if len(self._unpacked) > _PACKED_AT_ONCE:
            self._pack()
        self._count += 1
        return self._count - 1

    def read(self, quantity: str, places: Array) -> Array:
        """`occupied` or `occupation`, as (places, sites)."""
        if self._unpacked:
            self._pack()
        bits = np.frombuffer(self._bits, np.uint8).reshape(self._count, -1)
        rows = np.unpackbits(bits[places], axis=1, count=self.sites)
        if quantity == "occupation":
            for row, place in enumerate(places.tolist()):
                if several := self._with_several.get(place):
                    rows[row] = np.frombuffer(several, np.uint8)
        return rows

    def _pack(self) -> None:
        rows, self._unpacked = np.frombuffer(self._unpacked, np.uint8), bytearray()
        self._bits += np.packbits(rows.reshape(-1, self.sites), axis=1).tobytes()


def constant(text: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([text]))


def check_version(path: Path, version: object, newest: int) -> None:
    if version not in range(1, newest + 1):
        raise MikadoError(
            f"{path} is of version {version}, but this release reads up to {newest}. Upgrade mikado-atoms."
        )


def not_results(path: Path, why: str = "holds no results") -> MikadoError:
    return MikadoError(
        f"{path} {why}. Name the output of `mikado detect` or `mikado export`, or a recording."
    )
