"""A whole calibration, with its identity."""

import hashlib
import os
from functools import cached_property
from typing import Any, Self

from pydantic import ValidationError

from mikado.arrays import Array
from mikado.atomic import replacing
from mikado.calibration import storage
from mikado.calibration.sections import BoxSum, Decision, Fit, PixelFilter
from mikado.errors import CalibrationError
from mikado.limits import MAX_CALIBRATION_BYTES
from mikado.model.image import ImageModel
from mikado.settings import explain, read_limited


class Calibration(ImageModel):
    """Everything the detector needs that does not depend on the frame. See docs/reference.md."""

    decision: Decision | None = None
    pixel_filter: PixelFilter | None = None
    box_sum: BoxSum | None = None
    fit: Fit | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a typed .toml or a fitted .npz."""
        return cls.from_bytes(read_limited(path, MAX_CALIBRATION_BYTES, CalibrationError), str(path))

    @classmethod
    def from_bytes(cls, data: bytes, source: str = "the calibration") -> Self:
        """Read the content of either kind of file. `source` names it in messages."""
        return cls.from_dict(storage.decode(data, source), source)

    @classmethod
    def from_dict(cls, sections: dict[str, Any], source: str = "the calibration") -> Self:
        """Build from the sections of a TOML file, given as dictionaries."""
        try:
            return cls.model_validate(sections)
        except ValidationError as mistakes:
            raise CalibrationError(f"{source}: {explain(mistakes, cls)}") from None

    def to_bytes(self) -> bytes:
        """The content of the .npz file."""
        return storage.encode(*storage.flatten(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the .npz file, whole or not at all."""
        if not os.fspath(path).lower().endswith(".npz"):
            raise CalibrationError(f"cannot save a calibration as {path}. Give a name that ends in .npz.")
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_bytes())

    @cached_property
    def identity(self) -> str:
        """A hash of the content: the same whichever file, name or machine it came from."""
        header, arrays = storage.flatten(self, defaults=False)
        digest = hashlib.sha256(header.encode())
        for name, array in sorted(arrays.items()):
            digest.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.identity)

    def _per_site(self) -> dict[str, Array | None]:
        return super()._per_site() | {"fit.filling": self.fit.filling if self.fit else None}
