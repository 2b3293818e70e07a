"""Follows docs/tutorial.md: every command of the page, as a real process, with free ports for the usual ones.

As a script it redraws the page's pictures: xvfb-run -s "-screen 0 1366x768x24" python tests/tutorial.py
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path

from PIL import Image, ImageGrab

from doc_examples import DOCS, code_blocks
from processes import MIKADO, PATIENCE, Service

FILES = DOCS.parent / "examples" / "tutorial"


def follow(folder, after_experiment=lambda: None):
    """Run the commands in `folder`. Returns what each one that ends has printed, by its line."""
    shutil.copytree(FILES, folder, dirs_exist_ok=True)
    printed = {}
    with chdir(folder), ExitStack() as running:
        for line in "".join(code_blocks("tutorial.md", "sh")).splitlines():
            match shlex.split(line):
                case ["mikado", "serve", *flags]:
                    service = running.enter_context(Service(None, *flags))
                case ["mikado", "monitor", *flags]:
                    monitor = subprocess.Popen([*MIKADO, "monitor", *flags, "--results", service.results])
                    running.callback(monitor.wait)
                    running.callback(monitor.kill)
                case ["mikado", *arguments]:
                    printed[line] = _run(*MIKADO, *arguments)
                case ["python", script]:
                    code = Path(script).read_text("utf-8").replace("tcp://127.0.0.1:5555", service.frames)
                    code = code.replace("tcp://127.0.0.1:5556", service.results)
                    printed[line] = _run(sys.executable, "-c", code)
                    assert monitor.poll() is None, "the monitor has ended"
                    after_experiment()
                case _:
                    raise AssertionError(f"no way to run: {line}")
    return printed


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def redraw_pictures(folder):
    def screenshot():
        time.sleep(1)  # for the last results to be drawn
        screen = ImageGrab.grab()
        screen.crop(screen.getbbox()).save(folder / "monitor.png")

    os.environ["MIKADO_STATE"] = str(folder)
    (folder / "monitor.json").write_text('{"version": 1, "panel": "Scan"}', "utf-8")
    print(*follow(folder, screenshot).values(), sep="\n")
    for path in folder.glob("*.png"):
        with Image.open(path) as picture:
            picture.thumbnail((1366, 1366))
            picture.convert("RGB").save(DOCS / "images" / f"tutorial-{path.name}", optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        redraw_pictures(Path(scratch))
