"""What the fit has to tell the user. Each warning has a stable code, listed in docs/calibrating.md."""

from dataclasses import dataclass, field
from typing import Literal, Self, cast

from mikado.calibration import Calibration

Code = Literal[
    "atoms_elsewhere", "crowded_spread", "few_atoms", "few_photons", "frames_left_out", "gain_mismatch",
    "grid_gaps", "hidden_sites", "high_error_rate", "labels_disagree", "local_failure", "never_empty",
    "never_filled", "no_two_peaks", "psf_widened", "saturation", "seldom_filled", "several_atoms",
    "sites_moved", "unexplained_light", "image_not_fitted", "mixed_images", "layout_mismatch",
    "stray_traps", "one_line", "no_frames", "beyond_the_map",
]  # fmt: skip


@dataclass
class Findings:
    doubts: list[tuple[Code, str]] = field(default_factory=list)
    """Reasons not to trust the fit."""
    advice: list[tuple[Code, str]] = field(default_factory=list)
    """Warnings about the apparatus or the frames, which leave the fit sound."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, calibration: Calibration) -> Self:
        """Those that a fitted calibration holds."""
        fit = calibration.fit
        if fit is None:
            return cls()
        coded = list(zip(cast(tuple[Code, ...], fit.warnings), fit.doubts + fit.notes, strict=False))
        doubts, advice = coded[: len(fit.doubts)], coded[len(fit.doubts) :]
        return cls(doubts, advice, list(fit.notes[len(advice) :]))

    def as_fields(self) -> dict[str, list[str]]:
        """For the calibration's `fit`. The codes are those of the doubts, then of the first notes."""
        return {
            "doubts": [text for _, text in self.doubts],
            "notes": [text for _, text in self.advice] + self.notes,
            "warnings": [code for code, _ in self.doubts + self.advice],
        }

    def written_into(self, calibration: Calibration) -> Calibration:
        assert calibration.fit is not None
        return calibration.replace(fit=calibration.fit.replace(**self.as_fields()))
