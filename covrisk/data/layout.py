"""Find the table among a sheet's rows: below titles, and above totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covrisk.data.dates import read_dates
from covrisk.data.numbers import read_numbers
from covrisk.errors import CovriskError, listing

_SEARCHED = 100
_TOTAL = re.compile(
    r"(?:(?:grand|sub)[- "
    r"]?)?(?:totals?|sum|summe|gesamt\w*|totaal|totale|somme|summa|suma)\b.{0,30}",
    re.IGNORECASE,
)


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _only_words(texts: list[str]) -> bool:
    return not any(read(texts[:50]).readable.any() for read in (read_numbers, read_dates))


def find_header(rows: Sequence[Sequence[Any]]) -> int | None:
    """The position of the row of names: the last row of words before the values start."""
    filled = [(i, texts) for i, row in enumerate(rows[: 3 * _SEARCHED]) if (texts := _filled(row))]
    if not filled:
        return None
    usual = max(Counter(len(texts) for _, texts in filled).items(), key=lambda kv: kv[::-1])[0]
    # One column may be unnamed, as a saved index is.
    for least in dict.fromkeys((usual, max(usual - 1, min(usual, 2)))):
        found: list[int] = []
        for i, texts in filled[:_SEARCHED]:
            if len(texts) >= least and _only_words(texts):
                found.append(i)
            elif found:
                return max(found[::-1], key=lambda at: len(_filled(rows[at])))
        if found:
            return found[0]
    return None


@dataclass(frozen=True)
class Layout:
    """A table's names and rows, with each row's number in the file."""

    names: list[str]
    rows: list[Sequence[Any]]
    numbers: list[int]


def lay_out(
    grid: Sequence[Sequence[Any]], header_row: int | None, before: int, notes: list[str]
) -> Layout:
    """The table in `grid`, whose first row is row ``before + 1`` of the file."""
    header = find_header(grid) if header_row is None else header_row - 1 - before
    if header is None or not 0 <= header < len(grid):
        raise CovriskError(
            "It has no row of column names. Add one, or give its number with header_row=."
        )
    if titles := [before + i + 1 for i in range(header) if _filled(grid[i])]:
        notes.append(f"Skipped above the header: row {listing(titles)}.")
    names = [" ".join(_name(cell).split()) for cell in grid[header]]
    width, rows, numbers, repeats, short = len(names), [], [], [], []
    for number, row in enumerate(grid[header + 1 :], before + header + 2):
        if not (row and str(row[0]).strip()) and not _filled(row):
            continue
        if row == grid[header]:
            repeats.append(number)
            continue
        if len(row) > width and _filled(row[width:]):
            raise CovriskError(
                f"Row {number} has {len(row)} cells but the header has {width}. Quote any value "
                "that contains the delimiter, or name the delimiter with delimiter=."
            )
        if len(row) < width:
            short += [number] * any(names[len(row) :])
            row = [*row, *[""] * (width - len(row))]
        rows.append(row)
        numbers.append(number)
    while rows and (kind := _below_table(rows, names)):
        notes.append(f"Skipped as {kind}: row {numbers.pop()}.")
        rows.pop()
    if repeats:
        notes.append(f"Skipped as repeats of the header: row {listing(repeats)}.")
    if short := [number for number in short if numbers and number <= numbers[-1]]:
        notes.append(f"Read with empty cells at the end, being short: row {listing(short)}.")
    if not rows:
        raise CovriskError("It has a header but no rows.")
    return Layout(names, rows, numbers)


def _name(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip("\ufeff")


def _below_table(rows: list[Sequence[Any]], names: list[str]) -> str | None:
    """What the last row is, if it is not data."""
    texts, usual = _filled(rows[-1]), max(len(_filled(row)) for row in rows[:20])
    if len(rows) == 1:
        return None
    if len(texts) == 1 and usual > 1 and _only_words(texts) and (usual > 2 or " " in texts[0]):
        return "a footnote"
    labelled = [i for i, cell in enumerate(rows[-1]) if _TOTAL.fullmatch(str(cell).strip())]
    dated = read_dates(texts).readable.any()
    if labelled and not dated:
        label, above = str(rows[-1][labelled[0]]), [str(row[labelled[0]]) for row in rows[-2000:-1]]
        return None if label in above else "totals"
    bare = len(texts) < usual and not dated and read_numbers(texts).readable.all()
    return "totals" if bare and any(_adds_up(rows, i) for i in range(len(names))) else None


def _adds_up(rows: list[Sequence[Any]], column: int) -> bool:
    readings = read_numbers([str(row[column]).strip() for row in rows]).readings.values()
    return any(np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-6) for values in readings)
