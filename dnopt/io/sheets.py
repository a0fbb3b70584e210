"""CSV and xlsx files as people save them, read into tables of text."""

import codecs
import csv
import datetime
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from dnopt.errors import InputError, require

MOST_BYTES, MOST_CELLS = 200_000_000, 50_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_ROWS = 200


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    require(isinstance(path, str | os.PathLike), f"expected the path of a file, not {type(path).__name__}.")
    try:
        with Path(path).open("rb") as file:
            content = b"" if os.fstat(file.fileno()).st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
            too_large = max(len(content), os.fstat(file.fileno()).st_size) > MOST_BYTES
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error
    require(not too_large, f"{path} is larger than the limit of {MOST_BYTES // 10**6} MB.")
    require(content.strip(), f"{path} is empty.")
    return content


def decoded(content: bytes) -> str:
    """By the byte-order mark, else UTF-16 or UTF-8 where they fit, else Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "")
    start = content[:200]
    if not encoding and start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def read_sheets(path: str | os.PathLike[str]) -> dict[str, pd.DataFrame]:
    """Each sheet's cells as stripped text, by row number, without empty rows and columns.

    A CSV file is one sheet. Numbers that a workbook holds as such end in "e0", so that no decimal mark is in
    doubt; `attrs` has a CSV file's `separator`, and the `widths` of its first rows.
    """
    content = read_bytes(path)
    require(
        not content.startswith(b"\xd0\xcf\x11\xe0"),
        f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV.",
    )
    if content.startswith(b"PK\x03\x04"):
        return {name: _table([*map(_as_text, row)] for row in rows) for name, rows in workbook(content, path)}
    return {Path(path).stem: _read_csv(decoded(content), path)}


def workbook(
    content: bytes, path: object, most_rows: int | None = None
) -> list[tuple[str, list[tuple[object, ...]]]]:
    """The name and the rows of each sheet. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require(unpacked <= 5 * MOST_BYTES, f"{path} unpacks to more than {5 * MOST_BYTES // 10**6} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets, cells = [], 0
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                rows = []
                for row in sheet.iter_rows(max_row=most_rows, values_only=True):
                    cells += len(row) + 1
                    require(cells <= MOST_CELLS, f"{path} has more than {MOST_CELLS:,} cells.")
                    rows.append(row)
                sheets.append((sheet.title, rows))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}).") from error
    return sheets


def sheet_names(content: bytes, path: object) -> list[str]:
    return [name for name, _ in workbook(content, path, most_rows=1)]


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):  # Excel's fractions of a day miss the second
        return f"{cell + datetime.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, datetime.time):
        return _as_text(datetime.datetime.combine(datetime.date(2000, 1, 1), cell))[11:]
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) + "e0" * ("e" not in repr(cell))
    return "" if cell is None else str(cell)


def _read_csv(text: str, path: object) -> pd.DataFrame:
    require("\0" not in text, f"{path} is neither a CSV file nor an .xlsx workbook.")
    stated = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)
    text = _unwrapped(text[stated.end() - 1 :] if stated else text)
    widths: list[int] = []
    try:
        separator = stated[1] if stated else _separator(text)
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        table = _table(_closed(rows, separator, widths))
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as CSV: {error}. Is a quotation mark left open?") from error
    table.attrs = {"separator": separator, "widths": tuple(widths)}
    return table


def _unwrapped(text: str) -> str:
    """A spreadsheet that has put whole lines into one column saves each in quotation marks."""
    wrapped = re.compile(r'(?m)^"((?:[^"\n]|"")*+)"(?=\r?$)')
    first = text[:100_000].splitlines()[:3]
    if len(first) < 3 or not all(wrapped.match(line) and re.search("[,;\t]", line) for line in first):
        return text
    return wrapped.sub(lambda line: line[1].replace('""', '"'), text)


def _closed(rows: Iterable[list[str]], separator: str, widths: list[int]) -> Iterator[list[str]]:
    """Notes the first rows' numbers of fields. A quotation mark that is left open swallows the next rows."""
    swallowed = re.compile(rf"\n\d[^\n]*{re.escape(separator)}")
    for number, row in enumerate(rows, 1):
        if swallowed.search("".join(row)):
            raise csv.Error(f"a field of row {number} holds further rows")
        if number <= _SAMPLE_ROWS:
            widths.append(len(row))
        yield row


def _separator(text: str) -> str:
    """The first that splits most rows alike. Commas and spaces come last: they also occur within values."""
    lines = text[:1_000_000].splitlines()
    sample = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")] or lines
    sample = sample[:: len(sample) // _SAMPLE_ROWS + 1]
    shares = {}
    for separator in "\t;|, ":
        shares[separator] = sum(_width(line, separator) > 1 for line in sample) / max(len(sample), 1)
        if shares[separator] > 0.5 and not _is_within_values(separator, lines):
            return separator
    return max(shares, key=shares.__getitem__)


def _is_within_values(separator: str, lines: list[str]) -> bool:
    """As in "BZN|FR": it first comes under headings that lack it, and commas split both lines alike."""
    first = next(at for at, line in enumerate(lines) if separator in line)
    return separator in ";|" and first > 0 and _width(lines[first - 1], ",") == _width(lines[first], ",") > 2


def _width(line: str, separator: str) -> int:
    return len(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))


def _table(rows: Iterable[list[str]]) -> pd.DataFrame:
    kept, widest = {}, 0
    for number, row in enumerate(rows, 1):
        if any(cells := [composed(cell.strip(" \t\r\n\xa0\u200b\ufeff")) for cell in row]):
            kept[number], widest = cells, max(widest, len(cells))
            require(len(kept) * widest <= MOST_CELLS, f"the table has more than {MOST_CELLS:,} cells.")
    table = pd.DataFrame(list(kept.values()), index=list(kept), dtype=object)
    table = table.where(table.notna(), "")
    return table.loc[:, (table != "").any()]


def composed(text: str) -> str:
    """In Unicode's composed form: macOS may save an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def plain(name: object) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", composed(str(name)).casefold())


def name_and_unit(header: str) -> tuple[str, str]:
    """ "Load [kW] net" is ("Load", "kW")."""
    found = re.search(r"\s*[\[(]([^\[\]()]*)[\])](?!.*[\[(])", header)
    return (header[: found.start()], found[1].strip()) if found and found.start() else (header, "")
