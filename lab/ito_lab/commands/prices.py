"""`itogym prices`: show a price file as the other commands see it."""

import argparse
import io
import sys

from ito_lab.commands.options import add_json
from ito_lab.commands.price_options import add_price_options, read_prices
from ito_lab.files import csv_text, json_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a CSV, TSV or xlsx file, sample:sp500 or sample:stocks")
    parser.add_argument(
        "--all-rows", action="store_true", help="keep the rows on which only some assets trade, as backtest does"
    )
    add_json(parser)
    add_price_options(parser)


def run(arguments: argparse.Namespace) -> None:
    history = read_prices(arguments.file, arguments, all_rows=arguments.all_rows)
    assets = list(history.prices.columns)
    dates = list(history.prices.index.strftime("%Y-%m-%d"))
    if arguments.json:
        text = json_text(
            {
                "format_version": 1,
                "assets": assets,
                "periods_per_year": history.periods_per_year,
                "dt": history.dt,
                "notes": history.notes,
                "warnings": history.warnings,
                "dates": dates,
                "prices": {name: history.prices[name].to_numpy() for name in assets},
            }
        )
    else:
        rows = zip(dates, history.prices.to_numpy(), strict=True)
        text = csv_text(["date", *assets], ([date, *row.tolist()] for date, row in rows))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # whatever the locale, so that every name reads back the same
    sys.stdout.write(text)
