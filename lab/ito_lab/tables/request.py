"""What the user asked for, and what the loader has to say in return."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReadOptions:
    """How a file is written. None means: find out."""

    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for keyword, value in vars(self).items():
            if keyword != "missing" and not isinstance(value, str | None):
                raise ValueError(f"{option(keyword)} must be text, not {value!r:.60}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"{option('date_order')} must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.date_order and self.date_format:
            raise ValueError(f"Give {option('date_order')} or {option('date_format')}, not both.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"{option('delimiter')} must be one character such as ';', not {self.delimiter!r}.")


@dataclass
class Findings:
    """Notes say how the source was read. Warnings say what may change a result.

    A doubt may also be the true cause of a later refusal, which then repeats it.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def option(keyword: str) -> str:
    """Name an option for users of the command and of the function alike."""
    return f"--{keyword.replace('_', '-')} (in Python, {keyword}=)"


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
