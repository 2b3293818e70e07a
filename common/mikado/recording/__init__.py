"""The SQLite file in which the service keeps its results. See docs/service.md."""

from mikado.recording.reader import RecordedResult, Recording
from mikado.recording.schema import is_recording
from mikado.recording.writer import Recorder, RecorderStatus

__all__ = ["RecordedResult", "Recorder", "RecorderStatus", "Recording", "is_recording"]
