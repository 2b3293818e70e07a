import os
import signal
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import settings

# A shell's background job ignores Ctrl-C, and so would every process that a test starts.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ["PYTEST_QT_API"] = "pyqt6"
# Without Qt's system libraries the plugin would stop the whole run: only the window's tests should skip.
with suppress(ImportError):
    import_module("PyQt6.QtWidgets")
    pytest_plugins = ["pytestqt.plugin"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keep the tests, and the processes that they start, out of the user's own cache and state."""
    os.environ["MIKADO_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MIKADO_STATE"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MIKADO_DATA")
    if not folder:
        pytest.skip("real frames are not distributed with the project: set MIKADO_DATA to their folder")
    return Path(folder).resolve()
