"""Tables, figures and pages, shared by every report. Matplotlib loads only when a figure is asked for."""

import base64
import html
import importlib
import io
import math
import re
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Sequence[Sequence[Any]]

PRINT_FORMATS = ("pdf", "svg")

_LATEX = str.maketrans(
    {each: f"\\{each}" for each in "&%$#_{}"}
    | {each: f"{{{each}}}" for each in "[*"}  # after a row's end, these would be read as its options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; }
h2 { margin-top: 2rem; } img { max-width: 100%; } .table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #d8dde4; text-align: right; }
td { white-space: nowrap; } th:first-child, td:first-child { text-align: left; }
"""


def cell_text(value: Any) -> str:
    """Four significant digits for a float, and a dash where there is no number."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def with_error(value: float | None, error: float | None) -> str:
    """A figure and its standard error, in characters that every terminal has."""
    return (
        cell_text(value)
        if value is None or not error or error < 1e-12 * abs(value)
        else f"{cell_text(value)} +- {error:.2g}"
    )


def terminal_table(header: Sequence[str], rows: Rows) -> str:
    lines = [list(header), *([cell_text(value) for value in row] for row in rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip() for line in lines
    )


def markdown_table(header: Sequence[str], rows: Rows) -> str:
    def line(cells: Sequence[Any]) -> str:
        return "| " + " | ".join(html.escape(cell_text(c), quote=False).replace("|", r"\|") for c in cells) + " |\n"

    return line(header) + "|" + "---|" * len(header) + "\n" + "".join(map(line, rows))


def latex_table(header: Sequence[str], rows: Rows) -> str:
    """A `tabular` that needs no package."""

    def line(cells: Sequence[Any]) -> str:
        text = " & ".join(cell_text(each).translate(_LATEX) for each in cells)
        return re.sub(r"(?<!\S)-(?=\d)", "$-$", text) + " \\\\\n"  # a minus sign, where TeX would set a hyphen

    start, rule = f"\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\n", "\\hline\n"
    return f"{start}{rule}{line(header)}{rule}{''.join(map(line, rows))}{rule}\\end{{tabular}}\n"


def preload_plotting() -> None:
    """Import Matplotlib on the side, while XLA compiles without the interpreter's lock."""
    threading.Thread(target=importlib.import_module, args=("matplotlib.figure",)).start()


def new_figure(width: float, height: float, *, fixed_margins: bool = False) -> "Figure":
    """A figure that needs no screen and leaves pyplot's global state alone. Sizes are in inches.

    With `fixed_margins` the caller places the axes, which halves the time to draw.
    """
    from matplotlib.figure import Figure

    layout: Any = "none" if fixed_margins else "constrained"  # None would leave it to the user's matplotlibrc
    return Figure(figsize=(width, height), layout=layout)


def plot_text(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics, or hiding it from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def png(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def for_print(figure: "Figure", kind: str) -> bytes:
    """One of `PRINT_FORMATS`. Publishers refuse the Type 3 fonts that Matplotlib puts into a PDF by default."""
    import matplotlib

    image = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(image, format=kind)
    return image.getvalue()


class Page:
    """A self-contained HTML page. Everything that is added is escaped."""

    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._body: list[str] = []

    def heading(self, text: str) -> None:
        self._body.append(f"<h2>{html.escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._body.append(f"<p>{html.escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Rows) -> None:
        def line(tag: str, cells: Sequence[Any]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(c))}</{tag}>" for c in cells) + "</tr>\n"

        lines = line("th", header) + "".join(line("td", row) for row in rows)
        self._body.append(f'<div class="table"><table>\n{lines}</table></div>')

    def figure(self, figure: "Figure", description: str) -> None:
        source = base64.b64encode(png(figure)).decode()
        self._body.append(f'<p><img alt="{html.escape(description)}" src="data:image/png;base64,{source}"></p>')

    def html(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head>\n<body><h1>{self._title}</h1>\n"
            + "\n".join(self._body)
            + "\n</body></html>\n"
        )
