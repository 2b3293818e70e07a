"""A lab may load several holograms during one recording, each with a calibration and its refits."""

from collections.abc import Iterator

from mikado.calibration import Calibration
from mikado.recording.reader import Recording


def calibrations_in(recording: Recording) -> Iterator[Calibration]:
    return (Calibration.from_bytes(recording.calibration(each)) for each in recording.calibration_ids())


def holograms_in(recording: Recording) -> dict[str, str]:
    """For each calibration that has a layout, the first one with the same traps. Both by their identities."""
    firsts: dict[tuple[object, ...], str] = {}
    return {
        identity: firsts.setdefault((each.layout.names, each.layout.points.tobytes()), identity)
        for identity, each in zip(recording.calibration_ids(), calibrations_in(recording), strict=True)
        if each.layout
    }
