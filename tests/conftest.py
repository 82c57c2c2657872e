import json
import warnings
from types import SimpleNamespace

import pytest

from ito_lab.cli import main


@pytest.fixture
def itogym(capsys, tmp_path, monkeypatch):
    """Run a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            try:
                code = main([*command.split(), *map(str, more)])
            except SystemExit as exit:
                code = exit.code
        out, err = capsys.readouterr()
        result = json.loads(out) if "--json" in command and code == 0 else None
        return SimpleNamespace(code=code, out=out, err=err, json=result)

    return run
