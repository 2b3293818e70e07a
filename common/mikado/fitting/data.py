"""The frames that are fitted, what is known about each, and the latent variables of each."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.dark import Dark
from mikado.fitting.sample import Sample
from mikado.model.charge import Charge

UNKNOWN = -1  # in place of a label


@dataclass(frozen=True, eq=False)
class Data:
    """Readings are in the sample's counts, less the dark frames' mean."""

    sample: Sample
    dark: Dark | None
    images: Array  # (frames, rows, columns) float32
    labels: Array | None = None  # (frames, k) bool: the known occupancies of the first k sites
    _restored: dict[tuple[float, float], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample, dark: Dark | None) -> Self:
        if dark is None:
            return cls(sample, dark, sample.images)
        clipped = sample.images >= sample.saturation
        return cls(
            sample, dark, np.where(clipped, np.float32(sample.saturation), sample.images - dark.offset)
        )

    @property
    def size(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    @property
    def many(self) -> bool:
        """Whether there are enough frames to estimate each pixel's and each site's own statistics."""
        return len(self.images) >= settings.MANY_FRAMES

    def readings(self, charge: Charge | None) -> Array:
        """The images, with any charge that has spread put back where its photon fell."""
        if charge is None:
            return self.images
        key = charge.trail, charge.blur
        if key not in self._restored:
            self._restored.clear()
            self._restored[key] = charge.put_back(self.images)
        return self._restored[key]

    def known(self, sites: int) -> Array:
        """(frames, sites) 1 for an atom, 0 for none, or UNKNOWN."""
        known = np.full((len(self.images), sites), UNKNOWN, np.int8)
        if self.labels is not None:
            known[:, : self.labels.shape[1]] = self.labels
        return known


@dataclass(frozen=True, eq=False)
class Hidden:
    """The latent variables: what differs from frame to frame, and is not stored in a calibration."""

    atoms: Array  # (frames, n) uint8
    amplitudes: Array  # (frames, n) float32: each site's light over its brightness and the frame's level
    shifts: Array  # (frames, 2) pixels
    levels: Array  # (frames,) of the imaging light
    offsets: dict[str, Array]  # counts, by the name of their rms in `Camera`; they broadcast to the images

    @property
    def filled(self) -> Array:
        return np.asarray(self.atoms > 0)

    @property
    def decided(self) -> bool:
        """False while the amplitudes are only a first guess from a start or a move, with no labels yet."""
        return bool(np.array_equal(self.atoms > 0, self.amplitudes > 0))

    def but(self, **changes: Array | dict[str, Array]) -> Self:
        return replace(self, **changes)  # type: ignore[arg-type]
