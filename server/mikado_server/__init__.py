"""The detection service and the `mikado` command. The package has no public Python API."""

import os
import sys

# An older light client in the user's site folder comes first on the path, and would hide the library.
sys.path.sort(key=lambda folder: os.path.basename(folder) == "mikado_atoms_client")
