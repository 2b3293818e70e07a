"""Packs the light client from the same source files as the full distribution.

They go into a folder of their own, which the .pth file puts on the path. So the two distributions
share no file, and installing, upgrading or removing one never touches the other.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_CLIENT = "mikado_client/*.py", "mikado_client/py.typed", "mikado_atoms_client_last.py"
_INTEGRATIONS = [
    f"mikado_client/integrations/{name}.py" for name in ("__init__", "artiq", "cameras", "stamps")
]
_LIBRARY = [f"mikado/{name}.py" for name in ("__init__", "arrays", "errors", "limits")]
_CONTRACT = "mikado/contract/**/*.py", "mikado/py.typed"


class LightClient(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            raise RuntimeError("the light client has no editable form. Install the top folder with -e.")
        here = Path(self.root)
        common = here if (here / "mikado").is_dir() else here.parent / "common"  # an sdist has its own copy
        prefix = "mikado_atoms_client/" if self.target_name == "wheel" else ""
        for root, patterns in (here, [*_CLIENT, *_INTEGRATIONS]), (common, [*_LIBRARY, *_CONTRACT]):
            for pattern in patterns:
                if not (paths := sorted(root.glob(pattern))):
                    raise FileNotFoundError(f"{root / pattern} is missing. Build from a whole checkout.")
                for path in paths:
                    build_data["force_include"][str(path)] = prefix + path.relative_to(root).as_posix()
