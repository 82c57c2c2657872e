"""One known table, written in many ways: each must give that table, or a refusal that names the cause."""

import datetime
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ito_lab.prices import load_prices

pytestmark = pytest.mark.filterwarnings("error")  # a clean file gives no warning

DATES = pd.bdate_range("2021-01-04", periods=30, name="date").as_unit("us")
TABLE = pd.DataFrame({"AAA": 1200.25 + 3 * np.arange(30), "BBB": 50.5 + np.arange(30) % 7}, index=DATES)


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_prices(path, **options)

    return write_and_load


def written(header="Date,AAA,BBB", row="{d:%Y-%m-%d},{a},{b}"):
    rows = (row.format(d=d, a=a, b=b, n=n, v=9000 + n * n) for n, (d, a, b) in enumerate(TABLE.itertuples()))
    return "\n".join([header, *rows]) + "\n"


def assert_table(history, expected=TABLE):
    pd.testing.assert_frame_equal(history.prices, expected, check_freq=False, check_exact=True)


@pytest.mark.parametrize(
    "form",
    [
        *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%Y%m%d", "%Y.%m.%d", "%Y年%m月%d日"],
        *["%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%m/%d/%Y 4:00:00 PM", "%Y-%m-%dT00:00:00.000Z"],
        *["%Y-%m-%d 00:00:00+09:00", "%Y-%m-%d 23:30:00-08:00", "%Y-%m-%d 16:00 EST", "'%Y-%m-%d"],
    ],
)
def test_forms_of_dates(load, form):
    assert_table(load(written(row='"{d:' + form + '}",{a},{b}')))


@pytest.mark.parametrize(("origin", "unit"), [("1899-12-30", "1D"), ("1970-01-01", "1s"), ("1970-01-01", "1ms")])
def test_dates_as_numbers(load, origin, unit):
    numbered = TABLE.set_axis((DATES - pd.Timestamp(origin)) // pd.Timedelta(unit))
    assert_table(load(numbered.to_csv()))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("sep=;\nDate;AAA;BBB", "{d:%F};{a};{b}"),
        ("Date | AAA | BBB", "{d:%F} | {a} | {b}"),
        ("Date     AAA   BBB", "{d:%F}   {a}  {b}"),
        (",Date,AAA,BBB,,", "{n},{d:%F},{a},{b},,"),
        ("id,Date,AAA,BBB", "{n},{d:%F},{a},{b}"),
        ("AAA,BBB,When", "{a},{b},{d:%F}"),
        ("Date,2021-03-01\nRows,30\n,AAA,BBB", "{d:%F},{a},{b}"),
        ("Date,AAA,BBB\n,USD,USD", "{d:%F},{a},{b}"),
        ("Date,AAA,BBB", '{d:%F}," ${a:,} ",{b} EUR'),
        ("Date,AAA,BBB", "{d:%F},{a:e},{b:E}"),
        (",AAA,,BBB,\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME", "{d:%F},{a},{v},{b},{v}"),
        ("Index,AAA.Close,AAA.Adjusted,BBB.Close,BBB.Adjusted", "{d:%F},{v},{a},{v},{b}"),
        ("Date,Adj Close_AAA,Adj Close_BBB,Close_AAA,Close_BBB", "{d:%F},{a},{b},{v},{v}"),
        ("Symbol,Date,Currency,Close,Adj. Close", "AAA,{d:%F},USD,{v},{a}\nBBB,{d:%F},USD,{v},{b}"),
        ("# Exported: 2021-03-01\nDate,AAA,BBB", "{d:%F} 00:00:00,{a},{b}"),
        ("Currency: USD\nAAA,BBB,Date", "{a},{b},{d:%F}"),
        ('"Date,AAA,BBB"', '"{d:%F},""{a:,}"",{b}"'),
        ("Ticker,Date,Open,Close,Volume\n,,USD,USD,-", "AAA,{d:%F},1,{a},{v}\nBBB,{d:%F},1,{b},{v}"),
        ("when,what,how much", "{d:%F},AAA,{a}\n{d:%F},BBB,{b}"),
    ],
)
def test_layouts(load, header, row):
    assert_table(load(written(header, row.replace("%F", "%Y-%m-%d"))))


@pytest.mark.parametrize("thousands", [".", " ", "\u202f", "'"])
def test_decimal_commas_with_thousands(load, thousands):
    text = written("Datum;AAA;BBB", "{d:%Y-%m-%d};{a:,};{b}")
    assert_table(load(text.translate({ord(","): thousands, ord("."): ","})))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r", "\r\r\n"])
def test_encodings_and_line_ends(load, encoding, newline):
    content = written("Date,Énergie,BBB").replace("\n", newline).encode(encoding)
    assert_table(load(content), TABLE.rename(columns={"AAA": "Énergie"}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["Preis €", "£", "Q \u2013 1"])
def test_one_odd_sign_does_not_mislead_about_the_encoding(load, encoding, name):
    history = load(written(f"Date,{name},BBB").encode(encoding))
    assert list(history.prices) == [name, "BBB"]
    assert any("Windows-1252" in note for note in history.notes) == (encoding == "cp1252")


def test_a_header_behind_a_comment_mark(load):
    assert_table(load(written("# Date AAA BBB", "{d:%Y-%m-%d} {a} {b}")))


def test_compressed_transposed_and_joined_files(load):
    assert_table(load(gzip.compress(written().encode())))
    assert_table(load(TABLE.T.to_csv()))
    assert_table(load(TABLE[:10].to_csv() + TABLE[10:].to_csv()))


@pytest.mark.parametrize("names", ["LOW,OPEN", "NAV,LOW", "7203,6758", "Value,Growth", "Close (A),Close (B)", "NA,DAY"])
def test_assets_with_misleading_names(load, names):
    assert_table(load(written(f"Date,{names}")), TABLE.set_axis(names.split(","), axis=1))


@pytest.mark.parametrize(
    "frame",
    [
        TABLE,
        TABLE.reset_index(),
        TABLE[::-1].tz_localize("Asia/Tokyo"),
        TABLE.astype("Float64").rename_axis(None),
        TABLE.astype(str),
        TABLE.stack(),
        TABLE.reset_index().melt("date"),
        pd.concat({"Close": 2 * TABLE, "Adj Close": TABLE}, axis=1),
    ],
)
def test_data_frames(frame):
    before = frame.copy()
    assert_table(load_prices(frame))
    assert frame.equals(before)


def test_a_series_keeps_its_name():
    assert_table(load_prices(TABLE["BBB"]), TABLE[["BBB"]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (written(row="{d:%d%m%Y},{a},{b}"), {"date_format": "%d%m%Y"}),
        (written("Date:AAA:BBB", "{d:%Y-%m-%d}:{a}:{b}"), {"delimiter": ":"}),
        (written("Date,Symbol,Bid,Ask", "{d:%Y%m%d},AAA,{a},{v}\n{d:%Y%m%d},BBB,{b},{v}"), {"price_column": "bid"}),
        (written() + "2021-03-01,-,0.00\n", {"missing": ["-", "0"]}),
        (written() + "2021-03-01,halted,0\n", {"end": "2021-02"}),
        (written("Date,BBB,CCC,AAA", "{d:%Y-%m-%d},{b},-1,{a}"), {"assets": "aaa, BBB"}),
    ],
)
def test_an_option_settles_what_is_refused_without_it(load, content, options):
    with pytest.raises(ValueError, match=f"--{next(iter(options)).replace('_', '-')}|--missing"):
        load(content)
    assert_table(load(content, **options))


@pytest.mark.parametrize(("decimal", "first"), [(".", 1234.0), (",", 1.234)])
def test_a_lone_comma_is_never_guessed(load, decimal, first):
    content = "Date\tAAA\n2021-01-04\t1,234\n2021-01-05\t1,236\n"
    with pytest.raises(ValueError, match=r"ambiguous.*--decimal"):
        load(content)
    assert load(content, decimal=decimal).prices.iloc[0, 0] == first


@pytest.mark.parametrize(("order", "last"), [("dmy", "2021-08-01"), ("mdy", "2021-01-08")])
def test_day_and_month_are_never_guessed(load, order, last):
    content = "Date,AAA\n" + "".join(f"01/0{n}/2021,1{n}\n" for n in range(4, 9))
    with pytest.raises(ValueError, match=r"ambiguous.*--date-order \(in Python, date_order=\)"):
        load(content)
    assert load(content, date_order=order).prices.index[-1] == pd.Timestamp(last)


def half_converted():
    def form(day):
        return f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%d/%m/%Y}"

    return TABLE.set_axis(DATES.map(form)).to_csv()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (written().replace("2021-01-04", "2021-01-O4"), "line 2 is not a date"),
        (written().replace("2021-02-12", "2021-02-30"), "line 31 is not a date"),
        (written().replace("2021-01-06", ""), "date is missing in line 4"),
        (written(row="{d:%d/%m/%y},{a},{b}").replace("12/02", "31/02"), "line 31 is not a date"),
        (written(row="{d:%d/%m/%Y},{a},{b}").replace("14/01", "01/14"), "mix two orders"),
        (written(row="{d:%d-%b},{a},{b}"), "not understood"),
        (half_converted(), "swapped day and month"),
        (written(row="{d:%Y-%m-%d},{a:,},{b}"), "Column 4 has no name"),
        (written().replace("1203.25", '"1203,25"'), "line 3 is not a number with the decimal mark"),
        (written().replace("1203.25", '"1203.25'), "Line 3 .* never closed"),
        (written().replace("1203.25", "1e999"), "not a number"),
        (written(row="{d:%Y-%m-%d},{n}%,{n}%"), "returns"),
        (written(row="2021-01-04 10:{n:02},{a},{b}"), "intraday"),
        (written("Date,AAA,AAA"), "both named"),
        (written("Date,AAA,Date,BBB", "{d:%Y-%m-%d},{a},{d:2020-%m-%d},{b}"), "dates of its own"),
        (TABLE[:10].to_csv() + TABLE[["BBB", "AAA"]][10:].to_csv(), "second table"),
        (written("Date,Ticker,Close", "{d:%Y-%m-%d},AAA,{a}").replace("AAA", "aaa", 1), "spelled"),
        (TABLE[:1].to_csv(), "at least two"),
        ('{"error": "limit reached"}', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls"),
        (b"PK\x03\x04" + bytes(99), "damaged"),
        (gzip.compress(written().encode())[:-20], "damaged"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "",
)
def test_refusals(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written() + "Average,1243.75,53.3\n", "no date below the table"),
        (written("Date,AAA,BBB,Volume,Note", "{d:%Y-%m-%d},{a},{b},{v},fine"), "no prices: Volume, Note"),
        (TABLE.sample(frac=1, random_state=0).to_csv(), "sorted"),
    ],
    ids=["total", "other columns", "shuffled"],
)
def test_repairs_are_reported(load, content, message):
    with pytest.warns(UserWarning, match=message):
        history = load(content)
    assert_table(history)
    assert message in history.summary()


def test_workbook_with_a_cover_text_cells_and_a_name_like_a_formula(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these prices", datetime.date(2021, 3, 1)])
    sheet = book.create_sheet("Data")
    sheet.append([None, "Date", "=1+1", "BBB"])
    for day, first, second in TABLE.itertuples():
        sheet.append([None, day, first, str(second).replace(".", ",")])
    book.save(tmp_path / "book.xlsx")
    assert_table(load_prices(tmp_path / "book.xlsx"), TABLE.rename(columns={"AAA": "=1+1"}))
    with pytest.raises(ValueError, match="Sheet, Data"):
        load_prices(tmp_path / "book.xlsx", sheet="Prices")


def test_size_limits(tmp_path, load, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(512 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit is 512 MiB"):
        load_prices(tmp_path / "huge.csv")
    with pytest.raises(ValueError, match="limit is 50,000,000 cells"):
        load(("2021-01-04" + ",1" * 500 + "\n") * 200 + "1\n" * 100_000)
    monkeypatch.setattr("ito_lab.tables.grid.MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 20_000)
    for content in (gzip.compress(b" " * 20_000), (tmp_path / "packed.xlsx").read_bytes()):
        with pytest.raises(ValueError, match="too large"):
            load(content)
