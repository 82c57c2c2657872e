"""`itogym backtest` and `itogym allocate`, and the folder between them."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from ito_lab.backtest import BacktestSettings, backtest, plots
from ito_lab.cli import main

SAMPLE = Path(__file__).parents[1] / "samples" / "backtest-v1"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, prices):
    """Run a command line in a folder that holds prices.csv, and return its exit code and both outputs."""
    monkeypatch.chdir(tmp_path)
    prices.to_csv("prices.csv")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_allocate_repeats_the_ledger_with_the_recorded_settings(run, prices):
    prices.to_csv("prices.csv", date_format="%d%m%Y")
    options = "--date-format %d%m%Y --window 5 --cost 0.5% --max-leverage 0.9 --set steps=6000 --seed 3"
    code, out, _ = run(f"backtest prices.csv {options} --wealth 500 --out found --json")
    assert code == 0
    figures = json.loads(out)["strategies"]
    assert figures["cash"]["annual_sharpe"] is None and figures["newton"]["sharpe_low"] is not None
    stored = {path.name for path in SAMPLE.with_name("backtest-v2").iterdir()}
    assert {path.name for path in Path("found").iterdir()} == stored - {"prices.csv"} | {"report.html"}

    row = pd.read_csv("found/ledger.csv").query("strategy == 'newton'").iloc[17]
    horizon = pd.read_csv("found/horizons.csv").iloc[1]
    position = f"--wealth {row.wealth + row.cost} --horizon-start {horizon.start} --start-wealth {horizon.start_wealth}"
    code, out, _ = run(f"allocate prices.csv --end {row.date} --backtest found {position} --json")
    found = json.loads(out)
    assert found["weights"] == pytest.approx(row[["B", "A"]].to_dict(), rel=1e-9)
    assert found["cash"] + sum(found["amounts"].values()) == pytest.approx(row.wealth + row.cost)
    assert (
        f"{found['amounts']['A']:,.2f}" in run(f"allocate prices.csv --end {row.date} --backtest found {position}")[1]
    )


def test_a_stored_folder_still_gives_its_decisions(run):
    shutil.copytree(SAMPLE, "stored")
    row = pd.read_csv(SAMPLE / "ledger.csv").query("strategy == 'plug-in'").iloc[2]
    position = f"--wealth {row.wealth + row.cost} --horizon-start 2013-01-31 --start-wealth 1000"
    code, out, _ = run(
        f"allocate stored/prices.csv --end {row.date} --backtest stored {position} --strategy plug-in --json"
    )
    assert code == 0
    assert json.loads(out)["weights"] == pytest.approx(row[["Stocks", "Bonds"]].to_dict(), rel=1e-9)
    settings = BacktestSettings.load(SAMPLE)
    assert (settings.window, settings.horizon, settings.agent_settings) == (3, 0.5, {"newton": {"steps": 6000}})
    assert settings.agents == ("newton",)


def test_a_stored_folder_of_version_2_gives_its_decisions(run):
    shutil.copytree(SAMPLE.with_name("backtest-v2"), "stored")
    row = pd.read_csv("stored/ledger.csv").query("strategy == 'anchored'").iloc[1]  # the first order fills a row late
    code, out, _ = run("allocate stored/prices.csv --end 2013-01-31 --backtest stored --json")
    assert code == 0
    assert json.loads(out)["weights"] == pytest.approx(row[["Stocks", "Bonds"]].to_dict(), abs=1e-6)
    settings = BacktestSettings.load("stored")
    assert (settings.reference, settings.rebalance_every) == ({"Stocks": 0.6, "Bonds": 0.4}, "quarterly")
    assert settings.interest_rate == {"2010-01-01": 0.01, "2013-06-01": 0.03, "2016-01-01": 0.02}


@pytest.mark.parametrize(
    ("options", "agents"),
    [
        ("", ["anchored", "newton"]),
        ("--set significance=0.2", ["anchored", "newton"]),
        ("--target-return 8%", ["newton"]),
        ("--set steps=6000", ["newton"]),
        ("--set newton.exploration=2", ["newton"]),
        ("--target-return 6% --agents anchored", ["anchored"]),
    ],
)
def test_a_target_or_a_setting_of_newton_keeps_newton_the_default(run, options, agents):
    code, out, _ = run(f"allocate prices.csv --window 5 --strategy cash --wealth 50,000 --json {options}")
    assert (code, json.loads(out)["settings"]["agents"], json.loads(out)["cash"]) == (0, agents, 50_000)


def test_a_narrow_encoding_and_a_closed_pipe_lose_nothing(run, prices):
    prices.set_axis(["Żabka", "A"], axis=1).to_csv("prices.csv")
    command, options = [sys.executable, "-m", "ito_lab"], ["prices.csv", "--window", "5", "--agents", "anchored"]
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*command, "allocate", *options], env=narrow, capture_output=True)
    assert done.returncode == 0 and re.search(rb"abka +50.00%", done.stdout)
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*command, "backtest", *options, "--out", "found"], stdout=writer, stderr=writer)
    os.close(writer)
    assert BacktestSettings.load("found").assets == ("Żabka", "A")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:80], "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "Upgrade"),
        (lambda text: (SAMPLE.with_name("run-v1") / "settings.json").read_text(), "run of `itogym train`, not a"),
        (lambda text: text.replace('"window"', '"widow"'), "damaged"),
        (
            lambda text: text.replace('"date_order": "dmy"', '"delimiter": 5'),
            "--delimiter",
        ),
    ],
)
def test_a_damaged_or_newer_record_is_refused(run, change, message):
    Path("settings.json").write_text(change((SAMPLE / "settings.json").read_text()))
    code, _, error = run("allocate prices.csv --backtest .")
    assert code == 2 and message in error


def test_a_short_history_is_told_what_it_needs_and_the_remedy_works(run):
    code, _, error = run("backtest prices.csv --agents none --out found")
    assert code == 2 and "91 rows" in error and "at least 122" in error
    assert not Path("found").exists()
    code, out, _ = run("backtest prices.csv --agents none " + re.search(r"as in (.*)\.", error)[1])
    assert code == 0 and "Highest Sharpe ratio" in out and Path("runs/backtest-1/report.html").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("backtest --out .", "not an empty folder"),
        ("backtest --cost 5", "0.01 means 1%"),
        ("backtest --target-return 1%", "Cash alone"),
        ("backtest --horizon 6", "at least one horizon"),
        ("backtest --horizon 0.01", "less than one row"),
        ("backtest --window 1/6 --horizon 1/12", "cannot estimate 2 assets"),
        ("backtest --max-leverage 0", "--max-leverage"),
        ("backtest --wealth -1", "--wealth"),
        ("backtest --agents newtn", "Did you mean 'newton'"),
        ("backtest --agents emv", "one asset"),
        ("backtest --set exploraton=2", "Did you mean 'exploration'"),
        ("backtest --set ppo.steps=5", "does not run"),
        ("backtest --out prices.csv/inside", "prices.csv"),
        ("backtest --set anchored.significanse=0.1", "Did you mean 'significance'"),
        ("backtest --max-weight 20", "0.2 means 20%"),
        ("backtest --max-weight Z=0.2", "'Z', which is none of the assets"),
        ("backtest --min-weight 0.6 --max-leverage 1", "No weights keep all the limits"),
        ("backtest --min-weight 0.6 --max-weight 0.5", "No weights keep all the limits"),
        ("backtest --group A=B", "name of an asset"),
        ("backtest --reference equal", "must be equal-weight, minimum-variance or weights"),
        ("backtest --reference A=60,B=40", "0.2 means 20%"),
        ("backtest --rebalance-every month", "Did you mean 'monthly'"),
        ("backtest --interest-rate 3", "0.01 means 1%"),
        ("backtest --interest-rate prices.csv", "one column of rates"),
        ("backtest --delay 1e9", "too short"),
        ("allocate --holdings prices.csv", "No column is named units or amount"),
        ("allocate --out trades.csv", "needs --holdings"),
        ("allocate --whole-units --out prices.csv", "already exists"),
        ("allocate --deposit -2", "nothing to invest"),
        ("allocate --backtest nowhere", "no settings.json"),
        ("allocate --strategy buy-and-hold", "never trades again"),
        ("allocate --horizon-start 01/02/2017", "YYYY-MM-DD"),
        ("allocate --horizon-start 2030-01-01", "the prices run from"),
        ("allocate --horizon-start 2017-01-31 --strategy plug-in", "--start-wealth"),
        ("allocate --horizon-start 2015-01-31 --start-wealth 1", "ended on 2016-01-31"),
        ("allocate --start-wealth 2", "must equal"),
    ],
)
def test_bad_input_is_one_line_with_its_cause(run, line, message):
    command, options = line.split(" ", 1)
    code, out, error = run(f"{command} prices.csv --window 5 {options}")
    assert (code, out) == (2, "")
    assert error.splitlines()[-1].startswith("error: ") and message in error.splitlines()[-1]
    assert [path.name for path in Path().rglob("*") if path.name != "runs"] == ["prices.csv"]


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text, self.addresses = set(), "", []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_every_table_page_and_plot(simulate, tmp_path):
    names = ["=1+1", "<b>x</b>", r"$\oops{$", "_low", "cost", "<i>flat</i>"]
    prices = simulate(70, names).assign(**{"<i>flat</i>": 1.0})  # so that a name is in a warning too
    result = backtest(prices, window=5, agents=[])
    result.save(tmp_path)
    tables = {path.name: list(csv.reader(path.read_text().splitlines())) for path in tmp_path.glob("*.csv")}
    assert tables["ledger.csv"][0][4:] == ["'=1+1", *names[1:4], "cost (weight)", names[5]]
    assert not [cell for rows in tables.values() for row in rows for cell in row if cell.startswith(("=", "+", "@"))]

    page = Parsed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "i", "script"} and all(name in page.text for name in names)
    assert [address[:14] for address in page.addresses] == ["data:image/png"] * 2
    labels = {text.get_text() for text in plots.weights_figure(result).legends[0].get_texts()}
    assert labels == {*names[:2], r"\$\oops{\$", " _low", *names[4:]}
