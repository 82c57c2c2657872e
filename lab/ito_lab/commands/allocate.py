"""`itogym allocate`."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from ito_lab.backtest import allocate
from ito_lab.backtest.settings import FORMAT_VERSION, read_record
from ito_lab.commands.backtest_options import add_backtest_options, number, settings_of
from ito_lab.commands.options import add_json
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.files import json_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backtest_options(parser)
    parser.add_argument("--wealth", type=number, default=1.0, metavar="AMOUNT", help="wealth now (default: 1)")
    parser.add_argument("--horizon-start", metavar="DATE", help="when this horizon began (default: on the last row)")
    parser.add_argument("--start-wealth", type=number, metavar="AMOUNT", help="wealth when this horizon began")
    parser.add_argument("--backtest", type=Path, metavar="DIR", help="reuse this backtest's settings, unless given")
    parser.add_argument("--strategy", metavar="NAME", help="an agent or a benchmark (default: the first agent)")
    add_json(parser)
    add_price_options(parser)


def run(arguments: argparse.Namespace) -> None:
    recorded, reading = (None, {}) if arguments.backtest is None else read_record(arguments.backtest)
    if recorded is not None and arguments.assets is not None:
        recorded = replace(recorded, assets=None)
    settings = settings_of(arguments, recorded)
    # Reading only the backtest's assets keeps a column that was added since from shortening the history.
    reading |= {"assets": settings.assets, "periods_per_year": settings.periods_per_year} | price_keywords(arguments)
    history = read_prices(arguments.file, argparse.Namespace(**reading))
    allocation = allocate(
        history,
        replace(settings, assets=None),
        wealth=arguments.wealth,
        horizon_start=arguments.horizon_start,
        start_wealth=arguments.start_wealth,
        strategy=arguments.strategy,
    )
    start = f"{allocation.horizon_start:%Y-%m-%d}"
    if arguments.json:
        plain_fields = ("strategy", "wealth", "cash", "start_wealth", "target_wealth", "rows_left", "rebalance_due")
        found = {
            "format_version": FORMAT_VERSION,
            "date": f"{allocation.date:%Y-%m-%d}",
            "horizon_start": start,
            **{name: getattr(allocation, name) for name in plain_fields},
            "weights": allocation.weights.to_dict(),
            "amounts": allocation.amounts.to_dict(),
            "units": allocation.table["units"].to_dict(),
            "settings": asdict(allocation.settings),
            "warnings": [*history.warnings, *allocation.warnings],
        }
        print(json_text(found), end="")
    else:
        print(f"{allocation}\nUntil then, pass: --horizon-start {start} --start-wealth {allocation.start_wealth:.12g}")
