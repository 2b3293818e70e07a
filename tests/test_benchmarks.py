import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = [
    path
    for path in sorted((Path(__file__).parents[1] / "benchmarks").glob("*.py"))
    if "argparse" in (text := path.read_text("utf-8")) or "run_studies" in text
    if '__name__ == "__main__"' in text
]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_benchmark_starts_and_explains_itself(script):
    done = subprocess.run([sys.executable, script, "--help"], capture_output=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    assert b"usage:" in done.stdout
