"""Studies that print a Markdown table, and can put it into docs/figures.md between two markers."""

import argparse
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mikado.cache import scratch

DOCS = Path(__file__).resolve().parent.parent / "docs"
FIGURES = DOCS / "figures.md"

Study = tuple[str, Figure | None]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def publish(page: Path | None, name: str, text: str) -> None:
    """Print the table, and replace what `page` holds between <!-- name --> and <!-- end -->."""
    sys.stdout.reconfigure(errors="backslashreplace")  # redirected on Windows, it has no Greek letters
    print(f"\n{name}\n\n{text}", flush=True)
    if page:
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        content, found = pattern.subn(lambda old: f"{old[1]}\n{text}\n\n{old[2]}", page.read_text("utf-8"))
        if found != 1:
            raise SystemExit(f"{page} should have one <!-- {name} --> marker.")
        page.write_text(content, "utf-8", newline="\n")


def run_studies(about: str, studies: Sequence[Callable[[int], Study]], frames: int) -> None:
    """The command line of a script whose studies each take a number of frames."""
    named = {study.__name__.replace("_", "-"): study for study in studies}
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(named)}; all by default")
    parser.add_argument(
        "--frames", type=int, default=frames, help=f"sets the statistics; {frames} by default"
    )
    parser.add_argument("--write", action="store_true", help="update docs/figures.md and its pictures")
    options = parser.parse_args()
    if set(options.studies) - set(named) or options.frames < 2:
        parser.error(f"choose studies from {', '.join(named)}, and at least 2 frames")
    pictures = DOCS / "images" if options.write else DOCS.parent / "build"
    pictures.mkdir(exist_ok=True)
    for name in options.studies or named:
        with scratch():
            text, picture = named[name](options.frames)
        publish(FIGURES if options.write else None, name, text)
        if picture:
            picture.savefig(pictures / f"{name}.png", dpi=90, metadata={"Software": None})
