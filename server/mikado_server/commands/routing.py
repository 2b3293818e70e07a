"""The options that give several calibrations and the routes to them, for `serve` and `detect`."""

import re
from pathlib import Path
from typing import Any

from mikado.errors import MikadoError

_NAMED = re.compile(r"(\w[\w.-]*)=(.+)")
_ROUTE = re.compile(r"(?:([0-9]+)|([^:=]+)?(?::(\w+))?)=(.+)")


def named_values(texts: list[str], stem: str, flag: str) -> dict[str, str]:
    """NAME=VALUE pairs. A lone value is called `stem`, and several are numbered."""
    named = {}
    for number, text in enumerate(texts, 1):
        match = None if Path(text).exists() else _NAMED.fullmatch(text)
        name, value = match.groups() if match else (stem if len(texts) == 1 else f"{stem}{number}", text)
        if name in named:
            raise MikadoError(f"{flag} gives the name {name!r} twice. Rename one.")
        named[name] = value
    return named


def parsed_route(text: str) -> dict[str, Any]:
    match = _ROUTE.fullmatch(text)
    if not match:
        raise MikadoError(
            f"--route {text!r} should be like 1=second, state=short, andor=main or andor:1=second."
        )
    return {"camera": match[2], "image": match[1] or match[3], "calibration": match[4]}
