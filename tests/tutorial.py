"""Follows the tutorials: every command of a page, as a real process, with free ports for the usual ones."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path

from doc_examples import DOCS, code_blocks
from processes import MIKADO, PATIENCE, Service, kill

EXAMPLES = DOCS.parent / "examples"
# What each page has its reader set in the monitor. A tutorial's name is that of its page and of its folder.
LAYOUTS = {
    "tutorial": {"panel": "Scan"},
    "qubits": {
        "panel": "Scan",
        "numbers": True,
        "source": ["camera", 2],
        "event": "~(state[0] ^ state[1])",
        "given": "sorted & final",
        "groups": "pairs.csv",
    },
}


def follow(name, folder, after_experiment=lambda: None):
    """Run a tutorial's commands in `folder`. Returns what each one that ends has printed, by its line."""
    shutil.copytree(EXAMPLES / name, folder, dirs_exist_ok=True)
    (folder / "monitor.json").write_text(json.dumps({"version": 2, **LAYOUTS[name]}), "utf-8")
    printed, service = {}, None
    with chdir(folder), ExitStack() as running:
        for line in "".join(code_blocks(f"{name}.md", "sh")).splitlines():
            match shlex.split(line):
                case ["mikado", "serve", *flags]:
                    service = running.enter_context(Service(None, *flags))
                case ["mikado", "monitor", *flags]:
                    monitor = running.enter_context(_monitor(folder, *flags, "--results", service.results))
                case ["mikado", *arguments]:
                    printed[line] = _run(*MIKADO, *arguments)
                case ["python", *arguments] if service is None:
                    printed[line] = _run(sys.executable, *arguments)
                case ["python", script, *arguments]:
                    code = Path(script).read_text("utf-8").replace("tcp://127.0.0.1:5555", service.frames)
                    code = code.replace("tcp://127.0.0.1:5556", service.results)
                    printed[line] = _run(sys.executable, "-c", code, *arguments)
                    assert monitor.poll() is None, "the monitor has ended"
                    after_experiment()
                case _:
                    raise AssertionError(f"no way to run: {line}")
    return printed


@contextmanager
def _monitor(folder, *flags):
    """A fault in one of its threads would not end it, but leaves a traceback."""
    with tempfile.TemporaryFile() as log:
        environment = os.environ | {"MIKADO_STATE": str(folder)}
        monitor = subprocess.Popen([*MIKADO, "monitor", *flags], env=environment, stderr=log)
        try:
            yield monitor
        finally:
            kill(monitor)
        log.seek(0)
        complaints = log.read().decode(errors="replace")
    assert "Traceback" not in complaints, complaints


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout
