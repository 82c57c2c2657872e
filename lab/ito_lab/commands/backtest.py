"""`itogym backtest`."""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path

from ito_lab.backtest import backtest
from ito_lab.backtest.settings import FORMAT_VERSION
from ito_lab.commands.backtest_options import add_backtest_options, settings_of
from ito_lab.commands.options import add_json, number
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.console import command_line
from ito_lab.files import claimed_folder, json_text

_NOT_HOW_TO_READ = ("start", "end", "periods_per_year")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backtest_options(parser)
    parser.add_argument("--wealth", type=number, default=1.0, metavar="AMOUNT", help="initial wealth (default: 1)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder (default: a new one under runs/)")
    add_json(parser)
    add_price_options(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)
    reading = {key: value for key, value in price_keywords(arguments).items() if key not in _NOT_HOW_TO_READ}
    with claimed_folder(arguments.out, "backtest") as folder:
        history = read_prices(arguments.file, arguments, all_rows=True)
        result = backtest(history, settings, wealth=arguments.wealth, progress_bar=sys.stderr.isatty())
        result.save(folder, price_options=reading)
    if arguments.json:
        found = {
            "format_version": FORMAT_VERSION,
            "folder": folder,
            "first_decision": f"{result.wealth.index[0]:%Y-%m-%d}",
            "last_date": f"{result.wealth.index[-1]:%Y-%m-%d}",
            "settings": asdict(result.settings),
            "strategies": result.summary.to_dict("index"),
            "warnings": [*history.warnings, *result.warnings],
        }
        print(json_text(found), end="")
    else:
        command = command_line("itogym", "allocate", arguments.file, "--backtest", str(folder))
        print(f"{result}\n\nReport: {folder / 'report.html'}\nWhat to hold now: {command} --wealth AMOUNT")
