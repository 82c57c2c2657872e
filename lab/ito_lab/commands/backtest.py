"""`itogym backtest`."""

import argparse
import shlex
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from ito_lab.backtest import backtest
from ito_lab.backtest.settings import FORMAT_VERSION
from ito_lab.commands.backtest_options import add_backtest_options, number, settings_of
from ito_lab.commands.options import add_json
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.files import json_text, new_folder

_NOT_HOW_TO_READ = ("start", "end", "periods_per_year")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backtest_options(parser)
    parser.add_argument("--wealth", type=number, default=1.0, metavar="AMOUNT", help="initial wealth (default: 1)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder (default: a new one under runs/)")
    add_json(parser)
    add_price_options(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)
    history = read_prices(arguments.file, arguments)
    out = arguments.out
    is_new = out is not None and not out.exists()
    if out is not None:
        new_folder(out, "backtest")  # a folder that cannot be used is refused before the training, not after it
    try:
        result = backtest(history, settings, wealth=arguments.wealth, progress_bar=sys.stderr.isatty())
    except BaseException:
        if is_new:
            with suppress(OSError):
                out.rmdir()
        raise
    folder = new_folder(out, "backtest")
    reading = {key: value for key, value in price_keywords(arguments).items() if key not in _NOT_HOW_TO_READ}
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
        command = shlex.join(["itogym", "allocate", arguments.file, "--backtest", str(folder)])
        print(f"{result}\n\nReport: {folder / 'report.html'}\nWhat to hold now: {command} --wealth AMOUNT")
