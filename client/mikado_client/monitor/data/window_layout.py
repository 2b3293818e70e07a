"""The window's layout, remembered between runs in a small file. A damaged one is ignored."""

import json
import os
from pathlib import Path
from typing import Annotated, Literal

import platformdirs
from pydantic import BaseModel, Field

from mikado.atomic import replacing
from mikado.errors import MikadoError
from mikado_client.monitor.data.snapshot import NO_FIT, Choice, Order, Panel, View
from mikado_client.statistics.shots import Source
from mikado_client.statistics.sites import MAX_WINDOW

VERSION = 2
_MAX_BYTES = 2**16
_Size = Annotated[int, Field(ge=0, le=100_000)]


class Layout(BaseModel, frozen=True):
    version: int = VERSION
    geometry: str = ""  # Qt's own record of the window's place, in hexadecimal
    columns: tuple[_Size, _Size] = (600, 760)
    rows: tuple[_Size, _Size] = (380, 215)
    theme: Literal["dark", "light"] = "dark"
    view: View | None = None  # None means the shot where it has several images, and else the frame
    panel: Panel = Panel.TRENDS
    order: Order = Order.WORST
    since_reset: bool = False
    window: int = Field(Choice.window, ge=1, le=MAX_WINDOW)
    logarithmic: bool = False
    marks: bool = True
    numbers: bool = False
    source: Source | None = None
    fit: str | None = None  # this and the rest as in `ScanChoice`
    event: str = ""
    given: str = ""
    groups: str | None = None


class NewerLayout(MikadoError):
    """The file is a later version's, and is neither read nor overwritten."""


def layout_path() -> Path:
    folder = os.environ.get("MIKADO_STATE") or platformdirs.user_state_dir("mikado-atoms", appauthor=False)
    return Path(folder, "monitor.json")


def load_layout(path: Path) -> Layout:
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(_MAX_BYTES))
        if fields["version"] == 1 and fields.get("fit", "") is None:  # which then meant no fit
            fields["fit"] = NO_FIT
        if fields["version"] <= VERSION:
            return Layout.model_validate(fields)
    except (OSError, ValueError, TypeError, KeyError, RecursionError):
        return Layout()
    raise NewerLayout(
        f"The layout in {path} is from a newer mikado, and is left alone. Upgrade, or delete it."
    )


def save_layout(path: Path, layout: Layout) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_text(layout.model_dump_json(indent=2) + "\n", encoding="utf-8")
