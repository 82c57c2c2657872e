"""What every reproduction shows, and the files that it leaves in its folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ito_lab.files import csv_text, write_together
from ito_lab.rendering import Rows, markdown_table, png, terminal_table
from ito_lab.reproduce.plan import Plan
from ito_lab.reproduce.runs import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def title(plan: Plan) -> str:
    name = f"Table {plan.protocol.table}" if plan.protocol.table else "Figure 1"
    changes = "".join(f", {key}={value}" for key, value in plan.settings.items())
    return f"{name} with the {plan.agent} agent: {plan.steps:,} steps a run, seed {plan.seed}{changes}"


@dataclass(frozen=True)
class Report:
    """`summary` has the numbers in full. `header` and `shown` are the table for people, and `notes` explain it."""

    plan: Plan
    summary: list[Data]
    header: Sequence[str]
    shown: Rows
    notes: list[str]
    plot: Callable[[], "Figure"]
    diverged: int
    more_tables: dict[str, list[Data]] = field(default_factory=dict)

    def text(self) -> str:
        return "\n\n".join([title(self.plan), terminal_table(self.header, self.shown), "\n".join(self.notes)])

    def write(self, folder: Path) -> list[str]:
        """Write the report's files, and return their names."""
        image = f"{self.plan.experiment}.png"
        parts = [
            f"# {title(self.plan)}\n",
            markdown_table(self.header, self.shown),
            "".join(f"- {note}\n" for note in self.notes),
            f"![A plot of the results]({image})\n",
        ]
        tables = {"summary.csv": self.summary, **self.more_tables}
        contents: dict[str, str | bytes] = {
            **{name: csv_text(list(rows[0]), (row.values() for row in rows)) for name, rows in tables.items() if rows},
            "report.md": "\n".join(parts),
            image: png(self.plot()),
        }
        write_together(folder, contents)
        return list(contents)
