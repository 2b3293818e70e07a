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


def test_a_cached_kernel_survives_the_removal_of_a_class_that_it_was_compiled_for(tmp_path):
    kernels = "from mikado.kernels.compiled import kernel\n@kernel\ndef first(pair):\n    return pair[0]\n"
    (tmp_path / "kernels.py").write_text(kernels, "utf-8")
    for name in "Old", "Renamed":
        shapes = f"from typing import NamedTuple\nclass {name}(NamedTuple):\n    a: int\n    b: int\n"
        (tmp_path / "shapes.py").write_text(shapes, "utf-8")
        command = [sys.executable, "-c", f"import kernels, shapes; print(kernels.first(shapes.{name}(7, 8)))"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == "7\n", done.stderr
