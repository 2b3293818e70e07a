"""The light client against a live service. .ci/light-client names its own Python in MIKADO_CLIENT_PYTHON."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from patterns import pattern, picture, write_calibrations
from processes import PATIENCE, Service, mikado


def test_a_sequencer_can_use_every_part(tmp_path):
    files, keys = write_calibrations(tmp_path), tmp_path / "old-keys"
    for words in ("new", "lab"), ("add", "lab", "old"):
        assert mikado("keys", *words, cwd=tmp_path).returncode == 0
    np.savez(tmp_path / "scene.npz", pictures=[*map(picture, range(4))], patterns=[*map(pattern, range(4))])
    flags = "--keys", tmp_path / "lab", "--images-per-shot", 2, "--shot-pause", 0
    with Service(files[0], *flags, keys=keys) as service:
        python = os.environ.get("MIKADO_CLIENT_PYTHON", sys.executable)
        script = Path(__file__).with_name("old_sequencer.py")
        command = [
            python,
            script,
            service.frames,
            service.results,
            service.control,
            keys,
            files[1],
            "scene.npz",
        ]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.stdout, done.stderr) == ("done\n", "")


@pytest.mark.parametrize("program", ["import mikado", "import mikado_server, mikado"])
def test_a_light_client_in_an_earlier_site_folder_hides_no_full_install(tmp_path, program):
    top, user = Path(__file__).parents[2], tmp_path / "user"
    light = user / "mikado_atoms_client"
    (light / "mikado").mkdir(parents=True)
    (light / "mikado" / "__init__.py").touch()
    if "server" in program:  # the command also copes with an older light client
        (user / "zz-mikado-atoms-client.pth").write_text("mikado_atoms_client\n", "utf-8")
    else:
        shutil.copy(top / "client" / "zz-mikado-atoms-client.pth", user)
        shutil.copy(top / "client" / "mikado_atoms_client_last.py", light)

    def found_in(*site_folders):
        code = f"import site, sys; [*map(site.addsitedir, sys.argv[1:])]; {program}; print(mikado.__file__)"
        command = [sys.executable, "-I", "-S", "-c", code, *site_folders, top / "server"]
        return Path(subprocess.check_output(command, text=True).strip()).parents[1]

    assert found_in(user, top / "common") == top / "common"
    assert found_in(user) == light


def test_both_distributions_have_one_version():
    top = Path(__file__).parents[2]
    full, light = (
        tomllib.loads((each / "pyproject.toml").read_text("utf-8")) for each in (top, top / "client")
    )
    assert full["project"]["version"] == light["project"]["version"]
