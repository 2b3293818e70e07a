"""Result messages."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from mikado.arrays import Array
from mikado.contract.result import AMBIGUOUS_SHIFT, POOR_FIT, Detection
from mikado.contract.wire.notes import DOUBTFUL_LABELS as DOUBTFUL_LABELS
from mikado.contract.wire.packing import Buffer, Label, ProtocolError, unpack
from mikado.contract.wire.parameters import Parameters
from mikado.errors import MikadoError

if TYPE_CHECKING:
    from typing import Self

RESULT, HEARTBEAT = b"result", b"heartbeat"
OK, REFUSED, SKIPPED, FAILED = "ok", "refused", "skipped", "failed"

UNTRUSTED = frozenset({POOR_FIT, AMBIGUOUS_SHIFT, DOUBTFUL_LABELS})

Quantity = Literal["occupied", "occupation", "brightness", "probability"]
"""What a result has for each site."""

_BOOL, _FLOAT = np.dtype(bool), np.dtype("<f4")


class ResultError(MikadoError):
    """There is no trustworthy answer. `result` is what came instead, if anything did."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def queue_depth(sites: int) -> int:
    """How many results make about 32 MiB. ZeroMQ's queues count messages, not bytes."""
    return max(8, min(2000, 32 * 2**20 // (13 * sites + 1000)))


def detection_fields(detection: Detection) -> dict[str, Any]:
    """The keys that a detection adds to a result."""
    occupied, occupation = detection.occupied.tobytes(), detection.occupation.tobytes()
    return {
        "status": OK,
        "occupied": occupied,
        **({"occupation": occupation} if occupation != occupied else {}),
        "brightness": detection.brightness.astype(_FLOAT, copy=False).tobytes(),
        "probability": detection.probability.astype(_FLOAT, copy=False).tobytes(),
        "atoms": int(np.count_nonzero(detection.occupied)),
        "shift": detection.shift.tolist(),
        "threshold": float(detection.threshold),
        "misfit": float(detection.misfit),
        "flags": detection.flags,
        **({} if detection.error_rate is None else {"error_rate": float(detection.error_rate)}),
        **({"changes": {k: float(v) for k, v in detection.changes.items()}} if detection.changes else {}),
    }


def grid_fields(cells: Array | None, shape: tuple[int, int] | None) -> dict[str, Any]:
    """The keys that place a calibration's sites in their grid."""
    if cells is None or shape is None:
        return {}
    places = cells[:, 0] * shape[1] + cells[:, 1]
    if len(places) == shape[0] * shape[1] and (np.diff(places) == 1).all():
        return {"lattice_shape": shape}
    return {"lattice_shape": shape, "places": places.astype("<u4").tobytes()}


def _arrays_agree(fields: dict[str, Any]) -> bool:
    """Whether all are bytes, for the same number of sites."""
    occupied, brightness, probability = fields["occupied"], fields["brightness"], fields["probability"]
    occupation = fields.get("occupation", occupied)
    if not type(occupied) is type(occupation) is type(brightness) is type(probability) is bytes:
        return False
    return 4 * len(occupied) == 4 * len(occupation) == len(brightness) == len(probability)


class Result:
    """The service's answer to one frame. Asking a failed one for its atoms raises `ResultError`."""

    def __init__(self, fields: dict[str, Any]) -> None:
        get = fields.get
        self.fields = fields
        """Every key of the message, as in docs/protocol.md."""
        self.status: str = fields["status"]
        self.run: str = get("run", "")
        self.sequence: int = get("sequence", 0)
        self.camera: str = get("camera", "")
        self.frame: int | None = get("frame")
        self.shot: Label | None = get("shot")
        self.image: int | None = get("image")
        self.image_name: str | None = get("image_name")
        self.calibration: str | None = get("calibration")
        self.layout: str | None = get("layout")
        """The identity of the layout whose order the sites have, if the calibration has one."""
        self.reason: str | None = get("reason")
        self.flags: tuple[str, ...] = tuple(get("flags", ()))
        self.late: bool = get("late", False)
        self.lost: int = get("lost", 0)
        self.time: float = get("time", 0.0)
        self.detect_ms: float = get("detect_ms", 0.0)
        self.total_ms: float = get("total_ms", 0.0)

    @classmethod
    def from_bytes(cls, data: Buffer) -> Self:
        """Decode the second part of a result message."""
        fields = unpack(data, "the result")
        try:
            result = cls(fields)
            if type(result.sequence) is not int or (result.ok and not _arrays_agree(fields)):
                raise TypeError
        except (KeyError, TypeError):
            raise ProtocolError("the result is malformed. Is that address a mikado service's?") from None
        return result

    @property
    def ok(self) -> bool:
        return self.status == OK

    @property
    def parameters(self) -> Parameters:
        """The named numbers and texts of its shot."""
        return dict(self.fields.get("parameters", ()))

    @property
    def changes(self) -> dict[str, float]:
        """What differs from the calibration and by how much, as listed in docs/detection.md."""
        return dict(self.fields.get("changes", ()))

    @property
    def error_rate(self) -> float | None:
        """The running estimate of the share of misread sites. None from an older service."""
        rate = self.fields.get("error_rate")
        return None if rate is None else float(rate)

    @property
    def occupied(self) -> Array:
        """(n,) bool."""
        return np.frombuffer(bytearray(self._answer("occupied")), _BOOL)

    @property
    def occupation(self) -> Array:
        """(n,) uint8 atoms at each site. The message has them only if some site holds several."""
        key = "occupation" if "occupation" in self.fields else "occupied"
        return np.frombuffer(bytearray(self._answer(key)), np.uint8)

    @property
    def brightness(self) -> Array:
        """(n,) photoelectrons."""
        return np.frombuffer(bytearray(self._answer("brightness")), _FLOAT)

    @property
    def probability(self) -> Array:
        """(n,) that the site is filled."""
        return np.frombuffer(bytearray(self._answer("probability")), _FLOAT)

    @property
    def shift(self) -> Array:
        """(2,) pixels: this frame's atoms lie at sites + shift."""
        return np.array(self._answer("shift"), float)

    @property
    def atoms(self) -> int:
        """The number of filled sites, however many atoms each holds."""
        return int(self._answer("atoms"))

    @property
    def threshold(self) -> float:
        return float(self._answer("threshold"))

    @property
    def reduced_chi_square(self) -> float:
        return float(self._answer("misfit"))

    misfit = reduced_chi_square  # its name on the wire

    def grid(self, quantity: Quantity = "occupied") -> Array:
        """A quantity shaped like the lattice. Places of the grid that have no site are False, 0 or NaN."""
        if quantity not in get_args(Quantity):
            raise MikadoError(f"quantity = {quantity!r:.40}. Choose among {', '.join(get_args(Quantity))}.")
        values: Array = getattr(self, quantity)
        if "lattice_shape" not in self.fields:
            raise MikadoError(f"these sites are a list, not a lattice. Use result.{quantity} as it is.")
        if "places" not in self.fields:
            return values.reshape(self.fields["lattice_shape"])
        grid = np.full(self.fields["lattice_shape"], np.nan if values.dtype == _FLOAT else 0, values.dtype)
        grid.flat[np.frombuffer(self.fields["places"], "<u4")] = values
        return grid

    def _answer(self, key: str) -> Any:
        if self.status != OK:
            raise ResultError(f"{self.name} was {self.status}: {self.reason}", self)
        return self.fields[key]

    @property
    def name(self) -> str:
        """The frame's labels in words."""
        labels = ("frame", self.frame), ("shot", self.shot), ("image", self.image)
        return ", ".join(f"{key} {value!r}" for key, value in labels if value is not None) or "a message"

    def __repr__(self) -> str:
        return f"<Result of {self.name}: {f'{self.atoms} atoms' if self.ok else self.status}>"
