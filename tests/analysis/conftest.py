import sys

import pytest

from mikado_server import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A command in this process, in a folder of its own. Gives its status, output and complaints."""

    def run_(*words):
        monkeypatch.setattr(sys, "argv", ["mikado", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code or 0, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
    return run_
