"""Draw docs/images/headline.png from docs/results/suite.csv, in which each agent has seeds of its own.

python docs/scripts/headline.py
"""

import csv
from pathlib import Path

from ito_lab.compare.suite import STEPS, Data, Suite
from ito_lab.compare.suite_report import headline_figure
from ito_lab.files import write_together
from ito_lab.rendering import png

DOCS = Path(__file__).resolve().parents[1]


def recorded_suite() -> Suite:
    cells: dict[tuple[str, str], list[Data]] = {}
    with (DOCS / "results" / "suite.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            has_failed = row["failed"] == "1"
            figures = {} if has_failed else {"share_missed": float(row["share_missed"])}
            run = {"budget": STEPS, "failure": "failed" if has_failed else None, "figures": figures}
            cells.setdefault((row["problem"], row["agent"]), []).append(run)
    return Suite(range(1), cells)


if __name__ == "__main__":
    figure = headline_figure(recorded_suite())
    figure.legends[0].set_title("Large marks are medians, and small ones single runs")
    write_together(DOCS / "images", {"headline.png": png(figure)})
