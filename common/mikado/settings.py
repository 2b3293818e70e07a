"""TOML files typed by hand, and one-line explanations of the mistakes in them."""

import difflib
import os
import re
import reprlib
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from mikado.errors import MikadoError
from mikado.limits import MAX_TOML_BYTES
from mikado.text import decode_text


def read_limited(path: str | os.PathLike[str], limit: int, error: type[MikadoError] = MikadoError) -> bytes:
    """The bytes of a file that may hold at most `limit` of them."""
    try:
        if Path(path).stat().st_size > limit:
            raise error(f"{path} is larger than the limit of {limit >> 20} MiB. Is it the right file?")
        return Path(path).read_bytes()
    except OSError as cause:
        raise error(f"cannot read {path}: {cause.strerror}. Check the file's name.") from cause


def parse_toml(data: bytes, source: str, error: type[MikadoError] = MikadoError) -> dict[str, Any]:
    """Parse TOML in any encoding that Notepad offers. `source` names the file in messages."""
    if len(data) > MAX_TOML_BYTES:
        raise error(f"{source} is larger than the {MAX_TOML_BYTES >> 20} MiB allowed for TOML.")
    text = decode_text(data)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as cause:
        number = re.search(r"line (\d+)", str(cause))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        raise error(
            f"{source} is not valid TOML: {cause}{f' in {line!r}' if line else ''}. "
            'Write key = value, with decimal points in numbers and "straight quotes" around text.'
        ) from cause


def explain(mistakes: ValidationError, model: type[BaseModel]) -> str:
    """The first few mistakes on one line, each with its key, its value and the cure."""
    found = mistakes.errors()
    # A misspelt key is also a missing one: the misspelling is the better clue.
    found.sort(key=lambda mistake: mistake["type"] != "extra_forbidden")
    return " ".join(_explain_one(dict(mistake), model) for mistake in found[:3])


def _explain_one(mistake: dict[str, Any], model: type[BaseModel]) -> str:
    key, known, description = _locate(mistake["loc"], model)
    value = " ".join(reprlib.repr(mistake["input"]).split())
    message = mistake["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    meaning = f" ({description})" if description else ""
    if mistake["type"] == "extra_forbidden":
        close = difflib.get_close_matches(str(mistake["loc"][-1]).lower(), known, 1)
        cure = f"Did you mean {close[0]}?" if close else f"Remove it; the keys here are {', '.join(known)}."
        return f"{key} = {value}: unknown key. {cure}"
    if mistake["type"] == "missing":
        return f"{key} is missing. Add it{meaning}."
    if mistake["type"] == "value_error" and isinstance(mistake["input"], dict):
        return f"{key}: {message}." if key else f"{message}."
    return f"{key} = {value}: {message}{meaning}."


def _locate(location: tuple[str | int, ...], model: type[BaseModel]) -> tuple[str, list[str], str | None]:
    """The dotted key, the keys allowed beside it, and the field's description."""
    key, known, description = "", list[str](), None
    models = [model]
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
            continue
        key += f".{part}" if key else part
        fields = {info.alias or name: info for each in models for name, info in each.model_fields.items()}
        known = list(fields)
        if part in fields:
            description = fields[part].description
            models = list(_models_in(fields[part].annotation))
    return key, known, description


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
