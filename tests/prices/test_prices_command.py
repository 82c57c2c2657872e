"""`itogym prices` as a user runs it."""

import json
import subprocess
import sys

from ito_lab.cli import main

CONTENT = 'Date,=1+1,<b>x</b>,"-a, b"\n2021-01-04,1.5,2,3\n2021-01-05,1.6,,3.1\n2021-01-06,1.7,2.2,3.2\n'


def test_names_stay_text_and_load_back(tmp_path, capsys):
    path = tmp_path / "prices.csv"
    path.write_text(CONTENT)
    assert main(["prices", str(path)]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[::2] == ["date,'=1+1,<b>x</b>,\"'-a, b\"", "2021-01-05,1.6,2.0,3.1"]
    assert printed.err.count("Carried") == printed.err.count("warning: ") == 1
    assert "daily" in printed.err

    path.write_text(printed.out)
    assert main(["prices", str(path), "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["assets"] == ["=1+1", "<b>x</b>", "-a, b"]
    assert "warning" not in printed.err


def test_flags_reach_the_loader(tmp_path, capsys):
    path = tmp_path / "prices.csv"
    path.write_text(CONTENT)
    flags = ["--assets=-a, b", "--assets", "=1+1", "--start", "2021-01-05", "--periods-per-year", "250", "--json"]
    assert main(["prices", str(path), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["prices"] == {"-a, b": [3.1, 3.2], "=1+1": [1.6, 1.7]}
    assert (result["dates"], result["dt"]) == (["2021-01-05", "2021-01-06"], 1 / 250)


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert main(["prices", str(tmp_path / "absent.csv")]) == 2
    assert capsys.readouterr().err.startswith("error: Cannot read")


def test_the_options_do_not_import_pandas():
    code = "import sys, ito_lab.commands.price_options; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
