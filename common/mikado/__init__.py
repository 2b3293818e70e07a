"""Detection of single atoms in camera frames, after Cheneau and Goudail (arXiv:2601.19396).

The public surface is `__all__` and `mikado.analysis`; other submodules are internal. Names load on first
use, so that a sequencer that only needs the wire messages does not pay for SciPy and Numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from mikado.errors import CalibrationError, FrameError, MikadoError

if TYPE_CHECKING:
    from mikado.analysis.data.detecting import detect_frames
    from mikado.calibration import Calibration
    from mikado.calibration.layout import Layout
    from mikado.contract.result import Detection
    from mikado.detection.detector import Detector
    from mikado.files import read_frames
    from mikado.files.layout import read_layout
    from mikado.fitting import calibrate
    from mikado.fitting.report import draw_report
    from mikado.simulation import Simulator

__all__ = [
    "Calibration",
    "CalibrationError",
    "Detection",
    "Detector",
    "FrameError",
    "Layout",
    "MikadoError",
    "Simulator",
    "calibrate",
    "detect_frames",
    "draw_report",
    "read_frames",
    "read_layout",
]

_HOMES = {
    "Calibration": "mikado.calibration",
    "Detection": "mikado.contract.result",
    "Detector": "mikado.detection.detector",
    "Layout": "mikado.calibration.layout",
    "Simulator": "mikado.simulation",
    "calibrate": "mikado.fitting",
    "detect_frames": "mikado.analysis.data.detecting",
    "draw_report": "mikado.fitting.report",
    "read_frames": "mikado.files",
    "read_layout": "mikado.files.layout",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'mikado' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    """For completion with the Tab key, which would not see names that have yet to load."""
    return sorted({*globals(), *__all__})
