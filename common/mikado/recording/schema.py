"""The tables of a recording, and how one is told from any other SQLite file."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from mikado.errors import MikadoError

VERSION = 1
APPLICATION_ID = int.from_bytes(b"MKDO")

# Keys of a result that are copied into columns, for queries. The header stays the whole truth.
COLUMNS = ("run", "sequence", "camera", "frame", "shot", "image", "status", "calibration")

# `shot` has no type, so that SQLite keeps 7 and "007" apart.
TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS calibrations (identity TEXT PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS results (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, run TEXT, sequence INTEGER, camera TEXT, frame INTEGER,
    shot, image INTEGER, status TEXT, calibration TEXT, header BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS frames (
    id INTEGER PRIMARY KEY REFERENCES results, bytes_before INTEGER NOT NULL,
    dtype TEXT NOT NULL, height INTEGER NOT NULL, width INTEGER NOT NULL, pixels BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS frames_by_age ON frames (bytes_before);
CREATE TABLE IF NOT EXISTS gaps (time REAL NOT NULL, results INTEGER NOT NULL, frames INTEGER NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


def connect(path: Path, mode: str) -> sqlite3.Connection:
    # SQLite wants a Windows share as file:////host/share.
    address = path.resolve().as_uri().removeprefix("file:")
    address = address if address.startswith("///") else f"//{address}"
    return sqlite3.connect(f"file:{address}?{mode}", uri=True, isolation_level=None, check_same_thread=False)


def is_recording(path: str | os.PathLike[str]) -> bool:
    """Whether the file's header is a recording's, whatever its name.

    Only SQLite may open it: on Unix, closing it any other way drops the locks of this process's readers.
    """
    if not Path(path).is_file():
        return False
    try:
        with closing(connect(Path(path), "mode=ro&immutable=1")) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # accept the header of a file that is cut short
            return bool(connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID)
    except (sqlite3.Error, OSError):
        return False


def is_blank(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master").fetchone() is None


def last_id(connection: sqlite3.Connection) -> int:
    """That of the last result, or 0."""
    return int(connection.execute("SELECT ifnull(max(id), 0) FROM results").fetchone()[0])


def check_version(connection: sqlite3.Connection, path: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise MikadoError(f"{path} is not a recording. Name a file of `mikado serve --record`.")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version != VERSION:
        raise MikadoError(
            f"{path} is a recording of version {version}, but this release reads version {VERSION}. "
            "Upgrade mikado-atoms."
        )
