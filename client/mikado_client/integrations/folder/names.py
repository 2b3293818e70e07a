"""Which files count, and the labels that their names give."""

import os
import re

from mikado.contract.wire import Label
from mikado.errors import MikadoError

_PIECES = {"*": "[^/]*?", "?": "[^/]", "{shot}": "(?P<shot>[^/]+)", "{image}": "(?P<image>[0-9]{1,9})"}
_MAX_STARS = 4  # each multiplies the time that a failing match takes


class Names:
    """A pattern such as `run*_{shot}_{image}.tif`. Without a slash it applies in every subfolder."""

    def __init__(self, pattern: str) -> None:
        pieces = re.split(r"(\*|\?|\{[^{}]*\})", pattern.replace("\\", "/"))
        fields = [piece for piece in pieces[1::2] if piece.startswith("{")]
        if sorted(fields) not in ([], ["{shot}"], ["{image}", "{shot}"]) or pieces.count("*") > _MAX_STARS:
            raise MikadoError(
                f"{pattern!r} is not a pattern for file names. Use ?, up to {_MAX_STARS} of *, and once each "
                "{shot} and with it {image}, as in run_{shot}_{image}.tif."
            )
        folders = "" if any("/" in piece for piece in pieces) else "(?:.*/)?"
        body = "".join(_PIECES.get(piece) or re.escape(piece) for piece in pieces)
        self._pattern = re.compile(folders + body, re.IGNORECASE | re.DOTALL)
        self.name_the_image = "{image}" in fields

    def match(self, name: str) -> bool:
        return self._pattern.fullmatch(name) is not None

    def labels(self, name: str, shot_in_file: int, image_in_shot: int) -> tuple[Label, int]:
        """`name` is relative to the folder, with slashes. A file's later shots get "#1", "#2" and so on."""
        match = self._pattern.fullmatch(name)
        fields = match.groupdict() if match else {}
        text = fields.get("shot") or os.path.splitext(name)[0]
        text = text.encode(errors="backslashreplace").decode()  # a name in another system's encoding
        shot: Label = int(text) if "shot" in fields and re.fullmatch("[0-9]{1,18}", text) else text
        image = int(fields["image"]) if "image" in fields else image_in_shot
        return f"{shot}#{shot_in_file}" if shot_in_file else shot, image
