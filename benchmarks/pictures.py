"""Redraw every picture in docs/images, or those of the parts that are named.

    xvfb-run -s "-screen 0 1366x768x24" python benchmarks/pictures.py

The monitor is photographed, so it needs a screen of that size with nothing else on it. The studies also
write their tables into docs/figures.md, so that each picture and its table stem from one run.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from PIL import Image, ImageGrab

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from doc_examples import DOCS, code_blocks
from processes import MIKADO, ask_to_end
from tutorial import follow

IMAGES = DOCS / "images"


def screenshot(path):
    screen = ImageGrab.grab()
    screen.crop(screen.getbbox()).convert("RGB").save(path, optimize=True)


def tutorial(name, folder):
    # At once, since the window fades three seconds after the last frame.
    printed = follow(name, folder, after_experiment=lambda: screenshot(folder / "monitor.png"))
    print(*printed.values(), sep="\n")
    for path in folder.glob("*.png"):
        with Image.open(path) as picture:
            picture.thumbnail((1366, 1366))
            picture.convert("RGB").save(IMAGES / f"{name}-{path.name}", optimize=True)


def demo(folder):
    command = [*MIKADO, "demo", "--monitor", "--seconds", "600"]
    own_settings = os.environ | {"MIKADO_STATE": str(folder)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=own_settings) as running:
        try:
            assert any("sites wrong" in line for line in iter(running.stdout.readline, ""))
            time.sleep(30)
            screenshot(IMAGES / "monitor.png")
        finally:
            ask_to_end(running)


def plan(folder):
    """By the command that the page shows."""
    lines = "".join(code_blocks("planning.md", "sh")).replace("\\\n", " ").splitlines()
    _, *arguments = shlex.split(next(line for line in lines if "--map map.png" in line))
    subprocess.run([*MIKADO, *arguments], cwd=folder, check=True)
    shutil.copy(folder / "map.png", IMAGES / "plan-map.png")


def study(script, name, _):
    subprocess.run([sys.executable, Path(__file__).with_name(script), name, "--write"], check=True)


PARTS = {
    "tutorial": partial(tutorial, "tutorial"),
    "qubits": partial(tutorial, "qubits"),
    "demo": demo,
    "plan": plan,
    "reliability": partial(study, "accuracy.py", "reliability"),
    **{
        name: partial(study, "paper_studies.py", name)
        for name in ("histograms", "error-map", "run-time", "sequence")
    },
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parts, began = parser.parse_args().parts, time.time()
    if set(parts) - set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    for name in parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
    stale = [path.name for path in sorted(IMAGES.iterdir()) if path.stat().st_mtime < began]
    if stale and not parts:
        sys.exit(f"nothing draws {', '.join(stale)}. Add a part for each, or remove it.")


if __name__ == "__main__":
    main()
