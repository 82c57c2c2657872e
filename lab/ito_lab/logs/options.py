"""What a user may say about how a log is written."""

from dataclasses import dataclass, field

from ito_lab.tables.request import ReadOptions

MOST_ROWS = 2_000_000  # as many as every agent can keep


@dataclass(frozen=True)
class LogOptions:
    """None means: find out."""

    columns: dict[str, list[str]] = field(default_factory=dict)  # headers by role
    dt: float | None = None
    time_unit: str | None = None
    time_zone: str | None = None
    max_gap: float | None = None
    reward_kind: str | None = None  # "gain" or "cost"
    reward_is_rate: bool = False
    reward_row: str | None = None  # "start" or "end" of the step that earned it
    reading: ReadOptions = field(default_factory=ReadOptions)
    most_rows: int = MOST_ROWS

    def __post_init__(self) -> None:
        for flag, value in (("--dt", self.dt), ("--max-gap", self.max_gap)):
            if value is not None and not value > 0:
                raise ValueError(f"{flag} must be a positive length of time, not {value:g}.")
