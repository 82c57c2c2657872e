"""`itogym allocate`."""

import argparse
import warnings
from dataclasses import asdict, replace
from pathlib import Path

from ito_lab.backtest import allocate
from ito_lab.backtest.result import table_csv
from ito_lab.backtest.settings import FORMAT_VERSION, read_record
from ito_lab.backtest.trades import read_holdings
from ito_lab.commands.backtest_options import add_backtest_options, settings_of
from ito_lab.commands.options import add_json, number
from ito_lab.commands.price_options import add_price_options, price_keywords, read_prices
from ito_lab.files import json_text, write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_backtest_options(parser)
    parser.add_argument("--wealth", type=number, metavar="AMOUNT", help="wealth now (default: the holdings', or 1)")
    parser.add_argument("--holdings", type=Path, metavar="FILE", help="a table of asset and units, with a row for cash")
    parser.add_argument(
        "--deposit", type=number, default=0.0, metavar="AMOUNT", help="new money, or if negative a withdrawal"
    )
    parser.add_argument("--whole-units", action="store_true", help="trade only whole units")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the trades to this new CSV file")
    parser.add_argument("--horizon-start", metavar="DATE", help="when this horizon began (default: on the last row)")
    parser.add_argument("--start-wealth", type=number, metavar="AMOUNT", help="wealth when this horizon began")
    parser.add_argument("--backtest", type=Path, metavar="DIR", help="reuse this backtest's settings, unless given")
    parser.add_argument("--strategy", metavar="NAME", help="an agent or a benchmark (default: the first agent)")
    add_json(parser)
    add_price_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None and (arguments.out.exists() or not arguments.out.parent.is_dir()):
        raise ValueError(f"{arguments.out} already exists, or its folder does not. Choose another --out.")
    if arguments.out is not None and arguments.holdings is None and not arguments.whole_units:
        raise ValueError("--out is for a list of trades, which needs --holdings FILE. Its only row may be the cash.")
    recorded, reading = (None, {}) if arguments.backtest is None else read_record(arguments.backtest)
    if recorded is not None and arguments.assets is not None:
        recorded = replace(recorded, assets=None)
    settings = settings_of(arguments, recorded)
    reading |= {"assets": settings.assets, "periods_per_year": settings.periods_per_year} | price_keywords(arguments)
    history = read_prices(arguments.file, argparse.Namespace(**reading), all_rows=True)
    assets = list(history.prices)
    holdings = None if arguments.holdings is None else read_holdings(arguments.holdings, assets, arguments.decimal)
    allocation = allocate(
        history,
        replace(settings, assets=None),
        wealth=arguments.wealth,
        horizon_start=arguments.horizon_start,
        start_wealth=arguments.start_wealth,
        strategy=arguments.strategy,
        holdings=holdings,
        deposit=arguments.deposit,
        whole_units=arguments.whole_units,
    )
    trades = None if allocation.trades is None else allocation.trades.reset_index()
    if trades is not None and reading.get("returns") not in (None, "none"):
        warnings.warn("A file of returns has no real prices, so use the amounts and not the units.", stacklevel=1)
    if arguments.out is not None:
        write_atomically(arguments.out, table_csv(trades))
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
            "trades": None if trades is None else trades.to_dict("records"),
            "settings": asdict(allocation.settings),
            "warnings": [*history.warnings, *allocation.warnings],
        }
        print(json_text(found), end="")
    else:
        gain = f" --start-wealth {allocation.start_wealth:.12g}" * allocation.pursues_target
        print(f"{allocation}\nUntil then, pass: --horizon-start {start}{gain}")
        if arguments.out is not None:
            print(f"The trades are in {arguments.out}.")
