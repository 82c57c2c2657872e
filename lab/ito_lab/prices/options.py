"""The keywords of `load_prices` that say how a source is written."""

from dataclasses import dataclass

from ito_lab.tables.request import ReadOptions, option


@dataclass(frozen=True)
class PriceOptions(ReadOptions):
    price_column: str | None = None
    date_column: str | None = None
    asset_column: str | None = None
    returns: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.returns not in (None, "percent", "decimal", "gross", "none"):
            raise ValueError(f"{option('returns')} must be percent, decimal, gross or none, not {self.returns!r}.")

    @property
    def holds_returns(self) -> bool:
        return self.returns not in (None, "none")
