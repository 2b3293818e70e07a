"""Hands a file of results to the reader of its kind."""

import csv
import sqlite3
import zipfile
import zlib
from pathlib import Path

from mikado.analysis.data.sources import arrays, recordings, text
from mikado.analysis.data.sources.results import Results, not_results
from mikado.errors import MikadoError
from mikado.recording import is_recording


def read_results(path: Path) -> Results:
    """The file's kind is told by its content."""
    try:
        if is_recording(path):  # first: closing it as a plain file would drop other readers' locks
            return recordings.read(path)
        with path.open("rb") as file:
            start = file.read(16)
        if start.startswith(b"PK"):
            return arrays.read_npz(path)
        return arrays.read_hdf5(path) if start.startswith(b"\x89HDF") else text.read(path)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as cause:
        raise MikadoError(f"cannot read {path}: {cause.strerror}. Check the file's name.") from cause
    except MikadoError:
        raise
    except (
        OSError, ValueError, KeyError, EOFError, csv.Error, sqlite3.Error, zipfile.BadZipFile, zlib.error
    ) as cause:  # fmt: skip
        raise not_results(path, f"is damaged or incomplete ({cause!s:.100})") from cause
