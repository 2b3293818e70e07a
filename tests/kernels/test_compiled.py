import os
import subprocess
import sys


def test_a_kernel_runs_where_no_folder_can_hold_its_code(tmp_path):
    """Files stand in the folders' way, which stops root too."""
    source = "from mikado.kernels.compiled import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    (tmp_path / "kernels.py").write_text(source + source.replace("double", "again"), "utf-8")
    (tmp_path / "__pycache__").touch()
    blocked = str(tmp_path / "__pycache__")
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR"], blocked)
    command = [sys.executable, "-c", "import kernels; print(kernels.double(21))"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | places, capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr
    assert (
        os.name == "nt" or done.stderr.count("NUMBA_CACHE_DIR") == 1
    )  # Windows asks the system for a folder
