"""Finding a source's bytes, and what kind of file they are."""

import gzip
import io
import zlib
from pathlib import Path

from ito_lab.tables.grid import MAX_CELLS, Grid, check_bytes
from ito_lab.tables.request import Findings, ReadOptions, option
from ito_lab.tables.text_files import read_text

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    b"%PDF": "a PDF document",
    b"PAR1": "in Parquet format",
}


def read_file(path: Path, options: ReadOptions, findings: Findings, most_rows: int = MAX_CELLS) -> Grid:
    """The content decides how a file is read, since extensions are often wrong."""
    content = _content(path)
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"The file is {kind}. Save it as CSV or as a plain xlsx workbook.")
    if content.startswith(b"PK\x03\x04"):
        from ito_lab.tables.workbooks import read_workbook  # openpyxl is slow to import

        return read_workbook(content, options.sheet, findings)
    if b"urn:schemas-microsoft-com:office:spreadsheet" in content[:4096] and b"<html" not in content[:4096].lower():
        from ito_lab.tables.xml_workbooks import read_xml_workbook

        return read_xml_workbook(content, options.sheet, findings)
    if options.sheet is not None:
        raise ValueError(f"The file is not a workbook, so it has no sheets. Leave out {option('sheet')}.")
    return read_text(content, options, findings, most_rows)


def _content(path: Path) -> bytes:
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            content = _read_within_limit(file)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Give the path of a CSV, TSV or xlsx file.") from None
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        except (OSError, EOFError, zlib.error):
            raise ValueError("The gzip file is damaged or incomplete. Download it again.") from None
    return content


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    """Neither a pipe nor a gzip file states its size."""
    content = io.BytesIO()
    while block := file.read(2**16):
        content.write(block)
        check_bytes(content.tell())
    return content.getvalue()
