"""The words that vendors use in headers. Matching ignores case, accents and punctuation."""

# ruff: noqa: SIM905

import re

from ito_lab.tables.words import key

DATE_NAMES = frozenset(
    "date dates datetime time timestamp day month week period index observationdate tradedate tradingdate tradingday "
    "pricedate navdate asof asofdate effectivedate datadate dlycaldt caldt timeperiod dtyyyymmdd opentime unix "
    "datum data fecha dato dag tag 日期 日付 дата".split()
)
DATE_PARTS = {
    name: names.split()[0]
    for names in (
        "year yr yyyy jahr annee ano anno jaar 年",
        "month mo mon mm monat mois mes mese maand 月",
        "day dd tag jour dia giorno dag 日",
    )
    for name in names.split()
}
# Where a file has several of these, the earliest identifies the asset.
ASSET_NAMES = tuple(
    "permno ticker symbol tic ric isin cusip sedol wkn code tscode asset instrument security stock fund series "
    "seriesid variable name company id".split()
)
# The best price comes first.
PRICE_NAMES = (
    *"adjclose adjustedclose closeadj closeadjusted adjustedclosingprice adjustedcloseprice adjcloseprice".split(),
    *"adjusted adjprice adjustedprice".split(),
    *"close closelast closeprice closingprice closing pxlast lastprice schlusskurs schluss cloture cierre".split(),
    *"chiusura fechamento zamkniecie slotkoers zuletzt dernier ultimo 收盘 收盘价 終値".split(),
)
# These are prices too, but could be the name of an asset.
VAGUE_PRICE_NAMES = (
    *"settle last price prc dlyprc mthprc nav navpershare navperunit netassetvalue unitprice value".split(),
    *"kurs cours prix precio preis".split(),
)
# The return with dividends comes first.
RETURN_NAMES = tuple("totalreturn ret dlyret mthret return returns dailyreturn monthlyreturn rendite retx".split())
OTHER_FIELDS = frozenset(
    "open high low volume vol openprice highprice lowprice adjopen adjhigh adjlow adjvolume pxopen pxhigh pxlow "
    "pxvolume bid ask vwap change chg changepercent pctchange dividend dividends dividendamount "
    "stocksplits splits splitcoefficient capitalgains openint openinterest turnover trades marketcap prevclose "
    "previousclose currency per eroffnung erster hoch tief volumen umsatz ouverture haut bas apertura maximo minimo "
    "otwarcie najwyzszy najnizszy wolumen exdividend exdividends distribution distributions earnings shrout "
    "sharesoutstanding totalnetassets 开盘 开盘价 最高 最高价 最低 最低价 成交量 成交额 成交金额".split()
)
_PRICE_RANK = {name: rank for rank, name in enumerate(PRICE_NAMES + VAGUE_PRICE_NAMES)}


def header_key(header: str) -> str:
    """Also drop a unit or a numbering: 'Close (USD)', 'Close USD' and '4. close' are all 'close'."""
    header = re.sub(r" (Adjusted c|C)lose price adjusted for .*", "", header)  # a tooltip, pasted from Yahoo's page
    return key(re.sub(r"^\d+[a-z]?\. |(?<=\w) ?[(\[](?![Aa]dj).*[)\]]$|[ _](?:in )?(USD|EUR|GBP|CHF|JPY)$", "", header))


def is_date_name(header: str) -> bool:
    return header_key(header) in DATE_NAMES


def is_unit(header: str) -> bool:
    return key(header) in ("", "usd", "eur", "gbp", "chf", "jpy", "shares", "units", "points", "percent")


def price_rank(header: str) -> int | None:
    return _PRICE_RANK.get(header_key(header))


def is_adjusted(header: str) -> bool:
    return "adj" in header_key(header)


def return_rank(header: str) -> int | None:
    return RETURN_NAMES.index(header_key(header)) if header_key(header) in RETURN_NAMES else None


def is_field(header: str) -> bool:
    """Whether a header names a quantity, such as Close or Volume, rather than an asset."""
    return price_rank(header) is not None or return_rank(header) is not None or header_key(header) in OTHER_FIELDS
