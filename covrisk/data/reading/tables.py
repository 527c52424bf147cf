"""`read_table`: a CSV, TSV, Excel or Parquet file to a DataFrame."""

import hashlib
import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from covrisk import limits
from covrisk.arrays import Array
from covrisk.data.reading.conversion import RawColumn, check_conventions, convert_columns
from covrisk.data.reading.grids import check_cells, text_grid, workbook_grid
from covrisk.data.reading.layout import lay_out, subtotal_rows
from covrisk.errors import CovriskError, listing, warn
from covrisk.tables.labels import fold

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SOURCE = "covrisk_source"
#: Columns in order with their names.
_Columns = Sequence[tuple[str, Sequence[object] | pd.Series]]


class FileRecord(TypedDict, total=False):
    """What a table keeps of its file. `runs` holds where unbroken rows start, and their numbers."""

    file: str
    sha256: str
    notes: list[str]
    runs: list[list[int]]
    fingerprint: str


def read_bytes(path: Path) -> bytes:
    """A file's content, refused if it is absent or past the size limit."""
    try:
        if not path.is_file():
            raise CovriskError("There is no such file.")
        if path.stat().st_size > limits.FILE_BYTES:
            raise CovriskError(f"It is past the limit of {limits.FILE_BYTES:,} bytes.")
        return path.read_bytes()
    except OSError as error:
        raise CovriskError(f"{error.strerror}.") from None


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_row: int | None = None,
    convert: Collection[str] | None = None,
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file as it was saved, refusing what is ambiguous.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        Needed if a workbook has tables on several sheets. Numbers count from 0.
    decimal : {".", ","}, optional
        Needed if nothing in the file shows what 1.234 means.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed if nothing in the file shows what 03/04/2020 means.
    encoding, delimiter : str, optional
        By default they are detected.
    header_row : int, optional
        The row of column names, counting from 1. By default it is detected.
    convert : list of str, optional
        Read only these columns as numbers or dates, and leave the rest as text.
    text : list of str
        Leave these columns as text.
    """
    check_conventions(decimal, date_order)
    path, notes = Path(path), list[str]()
    try:
        raw = read_bytes(path)
        if raw.startswith(b"PAR1"):
            typed, numbers = _read_parquet(path)
        else:
            if raw.startswith(_WORKBOOK_MARKS):
                grid, before = workbook_grid(path, sheet, notes), 0
            else:
                grid, before = text_grid(raw, encoding, delimiter, notes)
                for note in notes:
                    warn(f"{path.name}: {note}")
            check_cells(0, max(map(len, grid), default=0))
            layout = lay_out(grid, header_row, before, notes)
            typed = list(zip(layout.names, zip(*layout.rows, strict=False), strict=False))
            numbers = np.array(layout.numbers)
        columns = _named(typed, numbers)
        texts = {name: values for name, values in columns.items() if isinstance(values, RawColumn)}
        wanted = set(map(fold, texts if convert is None else convert)) - set(map(fold, text))
        table = pd.DataFrame(columns | convert_columns(texts, decimal, date_order, wanted))
    except CovriskError as error:
        raise CovriskError(f"Cannot read {path}. {error}") from None
    for name, unread in texts.items():
        for message in _suspicions(name, unread, table[name], numbers):
            notes.append(message)
            warn(f"{path.name}: {message}")
    starts = np.flatnonzero(np.diff(numbers, prepend=-1) != 1)
    table.attrs[_SOURCE] = {
        "file": path.name,
        "sha256": hashlib.sha256(raw).hexdigest(),
        "notes": notes,
        "runs": [starts.tolist(), numbers[starts].tolist()],
        "fingerprint": _fingerprint(table),
    }
    return table


def _suspicions(name: str, raw: RawColumn, column: pd.Series, numbers: Array) -> Iterator[str]:
    """Warnings of what was read as data but may not be."""
    if (rows := subtotal_rows(raw.distinct, raw.codes)).size:
        yield (
            f"Row {listing(numbers[rows])} reads as a total in {name!r}, but was kept. "
            "If it is one, delete it."
        )
    few = column.dtype.kind == "f" and raw.distinct.size <= min(200, len(column) / 2)
    if few and len(set(raw.distinct) - {""}) > column.nunique():
        spellings = pd.Series(raw.distinct[raw.codes]).groupby(column).unique()
        if merged := [texts for texts in spellings if len(texts) > 1]:
            yield (
                f"In {name!r}, {listing(merged[0])} were read as one number. "
                f"If they are codes, give text=[{name!r}]."
            )


def _read_parquet(path: Path) -> tuple[_Columns, Array]:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise CovriskError("Parquet needs the parquet extra: pip install '.[parquet]'.") from None
    try:
        size = parquet.read_metadata(path)
        check_cells(size.num_rows * size.num_columns, size.num_columns)
        table = pd.read_parquet(path)
    except (ArrowException, OSError) as error:
        raise CovriskError(f"It is not a readable Parquet file ({error}).") from None
    if levels := [name for name in table.index.names if name and name not in table]:
        table = table.reset_index(levels)
    table = table.reset_index(drop=True)
    columns = [(str(name).strip(), column) for name, column in table.items()]
    return columns, np.arange(len(table)) + 1


def _named(columns: _Columns, numbers: Array) -> dict[str, RawColumn | pd.Series]:
    """Columns by name, as `RawColumn` unless the file gave them a type."""
    named: dict[str, RawColumn | pd.Series] = {}
    for position, (name, values) in enumerate(columns, 1):
        key = name or f"column {position}"
        if isinstance(values, pd.Series) and (kind := infer_dtype(values)) not in (
            "string",
            "date",
        ):
            named[key] = values.astype(float) if kind == "decimal" else values
            continue
        raw = RawColumn.of(values, numbers)
        if name or any(raw.distinct):
            named[key] = raw
    uses = Counter(fold(name) for name, _ in columns if name)
    if doubled := [name for name, count in uses.items() if count > 1]:
        raise CovriskError(f"More than one column is named {doubled[0]!r}. Rename one.")
    return named


def _fingerprint(table: pd.DataFrame) -> str:
    sample = table.iloc[:: max(len(table) // 8, 1), :3].to_numpy(dtype=object).tolist()
    return hashlib.sha256(f"{len(table)}{sample}".encode(errors="replace")).hexdigest()[:16]


def source_of(table: pd.DataFrame) -> FileRecord:
    """What `read_table` recorded of a table's file, unless the rows have changed since."""
    source: FileRecord | None = table.attrs.get(_SOURCE)
    if isinstance(source, dict) and source.get("fingerprint") == _fingerprint(table):
        return source
    return {}


def row_numbers(table: pd.DataFrame) -> Array:
    """Each row's number in its file; failing that its index, or its position from 0."""
    if source := source_of(table):
        starts, numbers = map(np.array, source["runs"])
        position = np.arange(len(table))
        return position + (numbers - starts)[np.searchsorted(starts, position, side="right") - 1]
    usable = pd.api.types.is_integer_dtype(table.index) and table.index.is_unique
    return table.index.to_numpy(dtype=int) if usable else np.arange(len(table))
