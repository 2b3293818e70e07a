"""How far a service is with getting a calibration, in words, for the commands and the monitor."""

from __future__ import annotations

from typing import Any


def describe_learning(status: dict[str, Any], action: str = "run `mikado calibrations learn`") -> str:
    """Empty if it needs none and fits none. `action` is how the reader starts a fit."""
    learning, fitting = status.get("learning"), status.get("fitting")
    if fitting:
        return f"The fit to {fitting['frames']:,} frames is {fitting['share']:.0%} done."
    if not learning:
        return ""
    frames, wanted = learning["frames"], learning["wanted"]
    whose = f" of {learning['camera']}" if learning["camera"] and status["routes"] else ""
    if not wanted:
        return f"{frames:,} frames{whose} are kept. After about 100 random loadings, {action}."
    if not learning["problem"]:
        return f"{frames:,} of {wanted:,} frames{whose} have come. The service then fits them."
    return (
        f"The next fit has {frames:,} of its {wanted:,} new frames{whose}. Before it, {learning['problem']}"
    )
