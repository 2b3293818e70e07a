"""Lets a full mikado-atoms come before the light client, wherever each is installed.

The light client's .pth file imports this as Python starts. The path is not complete by then: the user's
site folder is read before the environment's own. So the order is settled when a package is imported.
"""

import os
import sys
from importlib.machinery import PathFinder


class LightClientLast:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name not in ("mikado", "mikado_client"):
            return None
        folders = sorted(sys.path, key=lambda folder: os.path.basename(folder) == "mikado_atoms_client")
        return PathFinder.find_spec(name, folders)


if PathFinder in sys.meta_path:
    sys.meta_path.insert(sys.meta_path.index(PathFinder), LightClientLast)
