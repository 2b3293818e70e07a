"""Finished blocks, kept in a hidden folder beside the output until that is written."""

import shutil
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from mikado.atomic import replacing
from mikado.errors import MikadoError
from mikado_server.archive.columns import Column, write_columns
from mikado_server.archive.tasks import ANSWERS, Rows


class FinishedBlocks:
    """A block's file is named by its key, so one made from other files or options is never taken."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f".{output.name}.resume")

    def has(self, key: str) -> bool:
        """Whether the block is here, whole and undamaged. One in which a frame failed gets another try."""
        try:
            with zipfile.ZipFile(self._path(key)) as archive:
                # An earlier release may have left it, with fewer answers.
                whole = {f"{name}.npy" for name in ANSWERS} <= set(archive.namelist())
                return whole and archive.testzip() is None and bool(np.load(archive.open("flawless.npy")))
        except Exception:  # missing, or torn by a power cut
            return False

    def put(self, key: str, rows: Rows) -> None:
        with suppress(OSError):  # it exists, or `replacing` will say what is wrong
            self.folder.mkdir()
        with replacing(self._path(key)) as scratch:
            write_columns(scratch, {name: Column.of(values) for name, values in rows.items()})

    def read(self, keys: list[str], *names: str) -> Iterator[Rows]:
        """Those arrays of each block, in order."""
        for key in keys:
            try:
                with np.load(self._path(key)) as saved:
                    rows = {name: saved[name] for name in names or saved}
            except (OSError, zipfile.BadZipFile) as error:
                raise MikadoError(
                    f"finished work has gone from {self.folder}. Is a second run writing the same output? "
                    "Run the same command again."
                ) from error
            yield rows

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"
