"""Numbers and labels in words."""

import html
import math
from collections.abc import Mapping, Sequence

from mikado_client.statistics import Share
from mikado_client.statistics.shots import Source

UNKNOWN = "–"
WORKING = "Working…"


def percent(value: float, precision: float) -> str:
    """A share, with the decimals that show `precision` to two figures."""
    if not math.isfinite(value):
        return UNKNOWN
    decimals = min(3, max(0, math.ceil(-math.log10(max(100 * precision, 1e-9))) + 1))
    return f"{100 * value:.{decimals}f} %"


def error_rate(errors: float) -> str:
    return "<0.001 %" if errors < 1e-5 else percent(errors, errors)


def uncertainty(share: Share) -> str:
    half = float(share.high - share.low) / 2
    return f" ± {percent(half, 10 * half)}" if math.isfinite(half) else ""


def duration(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{seconds / size:.0f} {unit}"


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit that suits a span, with its length in seconds."""
    return (1, "s") if seconds < 180 else (60, "min") if seconds < 3 * 3600 else (3600, "h")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def image_name(source: Source, names: Mapping[Source, str]) -> str:
    """For the middle of a sentence."""
    return one_line(names[source], 30) if source in names else f"image {source.image}"


def source_name(source: Source, names: Mapping[Source, str], with_camera: bool) -> str:
    image = "All frames" if source.image is None else f"Image {source.image}"
    named = f" ({image_name(source, names)})" if source in names else ""
    return (f"{one_line(source.camera, 30)}: {image.lower()}" if with_camera else image) + named


def titled(image: str) -> str:
    """An image's name as it is, or its number with a word before it."""
    return f"image {image}" if image.isdigit() else image


def share_of_images(images: Sequence[str]) -> str:
    """What one image gives, or two. Each is a name or a number."""
    return f"Survival {images[0]}→{images[1]}" if len(images) == 2 else f"Loading, {titled(images[0])}"


def one_line(text: object, most: int = 400) -> str:
    """Text from the wire, cut to a length that a label can lay out quickly."""
    line = " ".join(str(text)[: most + 1].split())
    return line if len(line) <= most else f"{line[: most - 1]}…"


def tooltip(text: str) -> str:
    """Qt reads a tooltip as HTML if it looks like it, so always make it so."""
    return f"<p>{html.escape(one_line(text, 1000))}</p>" if text else ""
