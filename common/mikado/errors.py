"""Errors that are the input's fault. Each message is one line that names the cause and the cure."""


class MikadoError(Exception):
    """Base of every error that the user can put right. Commands print it without a traceback."""


class CalibrationError(MikadoError, ValueError):
    """A calibration is malformed, or cannot be fitted to the frames."""


class FrameError(MikadoError, ValueError):
    """A frame, or a file of frames, cannot be used."""


class ArgumentError(MikadoError, TypeError, ValueError):
    """An argument is of the wrong kind. Python itself would raise a TypeError or a ValueError for it."""
