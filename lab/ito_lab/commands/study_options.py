"""The options of the commands that run a study."""

import argparse
from pathlib import Path

from ito_lab.commands.options import whole_number


def add_study_options(parser: argparse.ArgumentParser) -> None:
    """Add `--jobs N | --scheduler ADDRESS` and `--out DIR`. All three default to None."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=whole_number(1), metavar="N", help="worker processes (default: one per core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster, such as tcp://127.0.0.1:8786")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the study's folder; runs stored there are not repeated"
    )
