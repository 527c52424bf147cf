"""A text file or a workbook to rows of cells."""

import codecs
import csv
import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from covrisk import limits
from covrisk.data.reading.layout import Row, find_header
from covrisk.errors import CovriskError, check_choice, listing

if TYPE_CHECKING:
    from _csv import Reader

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030"]
#: A code page earlier in that list wins unless its text is more garbled by this much.
_CHAOS_MARGIN = 0.05
#: The characters from which the delimiter is worked out.
_SNIFFED = 200_000


def check_cells(cells: int, columns: int) -> None:
    """Refuse a table that is too large."""
    if cells > limits.SHEET_CELLS or columns > limits.TABLE_COLUMNS:
        raise CovriskError(
            f"It is past the limit of {limits.SHEET_CELLS:,} cells or {limits.TABLE_COLUMNS:,} "
            "columns. Remove the rows and columns that are not needed."
        )


def _detect_encoding(raw: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        sample = b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), 500))
        chaos = {
            name: m.chaos
            for m in from_bytes(sample, cp_isolation=_CODE_PAGES)
            for name in m.could_be_from_charset
        }
        least = min(chaos.values(), default=0.0)
        plausible = (p for p in _CODE_PAGES if chaos.get(p, math.inf) <= least + _CHAOS_MARGIN)
        encoding = next(plausible, "cp1252")
        notes.append(
            f"It is not UTF-8, and was read as {encoding}. If its accented letters look wrong, "
            "name the code page with encoding= (--encoding)."
        )
        return encoding
    return "utf-8"


def text_grid(
    raw: bytes, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[list[list[str]], int]:
    """The rows of a delimited file, and the number of lines before the first."""
    encoding = encoding or _detect_encoding(raw, notes)
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    except (UnicodeError, LookupError) as error:
        raise CovriskError(
            f"It is not {encoding} text ({error}). Name its encoding (--encoding)."
        ) from None
    if "\x00" in text:
        raise CovriskError("It is not a text, Excel or Parquet file. Save it as one of those.")
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        text = text[declared.end() :]
        delimiter = delimiter or declared[1]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    delimiter = delimiter or _detect_delimiter(text[:_SNIFFED])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise CovriskError(f'delimiter must be one character, such as ";"; got {delimiter!r}.')
    check_cells(text.count(delimiter) + text.count("\n"), 0)
    reader = _reader(text, delimiter)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise CovriskError(
            f"Line {reader.line_num} is damaged ({error}). Check its quotes."
        ) from None
    if reader.line_num > len(rows):
        _refuse_swallowed_rows(rows, delimiter)
    return rows, int(bool(declared))


def _refuse_swallowed_rows(rows: list[list[str]], delimiter: str) -> None:
    """A quote that is never closed takes the following lines into one cell."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for number, row in enumerate(rows, 1):
        lines = [line for cell in row if "\n" in cell for line in cell.split("\n")[1:]]
        if width > 1 and sum(line.count(delimiter) == width - 1 for line in lines) > len(lines) / 2:
            raise CovriskError(f"Row {number} opens a quote that swallows the next rows. Close it.")


def _reader(text: str, delimiter: str) -> "Reader":
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _detect_delimiter(sample: str) -> str:
    """The one that gives a header and the most rows of its width."""

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(islice(_reader(sample, delimiter), 300))
        except csv.Error:
            return 0, 0
        header = find_header(rows)
        width = 0 if header is None else len(rows[header])
        fitting = sum(len(row) > 1 and abs(len(row) - width) <= 1 for row in rows[header:])
        return (fitting, width) if width > 1 else (0, 0)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best][0]:
        return best
    # With no header to go by, the first line decides; one column may hold decimal commas.
    first = sample.strip().partition("\n")[0]
    return max("\t;|,", key=first.count)


def _check_archive(path: Path) -> None:
    """Refuse a small workbook that unpacks, or spreads its cells, past the limits."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 2 * limits.FILE_BYTES:
            raise CovriskError(f"It unpacks past the limit of {2 * limits.FILE_BYTES:,} bytes.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                cells = re.findall(
                    rb'<c r="([A-Z]{1,3})(\d{1,8})"[^>]*[^/>]?(?<!/)>', archive.read(name)
                )
                used = {column for column, _ in cells}
                letters = max(used, key=lambda column: (len(column), column), default=b"A")
                columns = sum((code - 64) * 26**place for place, code in enumerate(letters[::-1]))
                check_cells(columns * (int(cells[-1][1]) if cells else 0), columns)


def workbook_grid(path: Path, sheet: str | int | None, notes: list[str]) -> Sequence[Row]:
    """The rows of one sheet. With none named, the workbook must hold only one table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_archive(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if isinstance(sheet, int) and 0 <= sheet < len(names):
                sheet = names[sheet]
            if sheet is not None:
                check_choice("sheet", sheet, names)
            wanted = names if sheet is None else [str(sheet)]
            grids = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in wanted}
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise CovriskError(
            f"It is not a readable workbook ({error}). Save it again, unlocked."
        ) from None
    tables = [name for name, grid in grids.items() if _holds_table(grid)] or list(grids)[:1]
    if len(tables) > 1:
        raise CovriskError(
            f"It has tables on the sheets {listing(tables)}. Choose with sheet= (--sheet)."
        )
    if len(grids) > 1:
        notes.append(f"Read the sheet {tables[0]!r}, the only one that holds a table.")
    return grids[tables[0]] if tables else []


def _holds_table(grid: Sequence[Row]) -> bool:
    header = find_header(grid)
    below = [] if header is None else grid[header + 1 : header + 200]
    return sum(sum(cell != "" for cell in row) > 1 for row in below) > 1
