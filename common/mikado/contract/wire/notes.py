"""Notes: what the service learns about results after it has published them."""

from __future__ import annotations

from typing import Any, Dict

NOTE, SYNC = b"note", b"sync"
DOUBT, RESYNC, PARAMETERS = "doubt", "resync", "parameters"

DOUBTFUL_LABELS = "doubtful_labels"  # the shot, the image or the parameters may be another frame's

Note = Dict[str, Any]


def amend(fields: dict[str, Any], note: Note) -> bool:
    """Apply a note to a result's fields. Returns whether they changed."""
    if (fields.get("run"), fields.get("camera")) != (note["run"], note["camera"]):
        return False
    if note["kind"] == DOUBT and note["first"] <= fields["sequence"] <= note["last"]:
        flags = fields.get("flags", ())
        if DOUBTFUL_LABELS not in flags:
            fields["flags"] = [*flags, DOUBTFUL_LABELS]
            return True
    if note["kind"] == PARAMETERS and fields["sequence"] in note["sequences"]:
        fields["parameters"] = {**fields.get("parameters", {}), **note["parameters"]}
        return True
    return False
