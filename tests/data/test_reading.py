"""Files as people save them give the same capital as the clean ones."""

import contextlib
import csv
import datetime as dt
import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covrisk as cr
from covrisk import limits
from covrisk.data.periods import read_spans
from covrisk.data.reading.dates import read_dates
from covrisk.data.reading.numbers import read_numbers

BANK = cr.simulate_bank(1, years=4, scale=0.5)
LOSSES, KRIS = (t.replace("Agency Services", "Société Générale") for t in (BANK.losses, BANK.kris))
MODEL = cr.LossModel(
    cr.Frequency("line + downtime"), cr.Severity(threshold=5e4, nu="line + turnover")
)


def capital(losses, kris):
    return MODEL.fit(cr.LossData(losses, by="line", period="quarter", covariates=kris)).capital()


CLEAN = capital(LOSSES, KRIS)


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


def rows_of(
    table,
    amount="{:.2f}".format,
    number=repr,
    date="%Y-%m-%d",
    quarter="{0}Q{1}",
    label=str,
    header=str,
):
    def serial(day):
        return (day - pd.Timestamp("1899-12-30")).days

    forms = {
        "loss": amount,
        "date": serial
        if date is None
        else date
        if callable(date)
        else lambda day: day.strftime(date),
        "period": lambda text: quarter.format(*text.split("Q")),
        "line": label,
    }
    columns = [
        [header(name), *map(forms.get(name, number), column.tolist())]
        for name, column in table.items()
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def decorated(rows):
    width = len(rows[0])
    titles = [["Operational losses, 2011-2014"], ["Exported", "2015-01-31"], []]
    return [
        *titles,
        *rows[:9],
        [""] * width,
        [],
        *rows[9:],
        [],
        ["Total", *[""] * (width - 2), "123456.5"],
        ["Source: simulated"],
    ]


def write(path, table, encoding="utf-8", delimiter=",", layout=list, **forms):
    rows = layout(rows_of(table, **forms))
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        book.active.append(["Read me first"])
        sheet = book.create_sheet("Data")
        for row in rows:
            sheet.append(row)
        book.save(path)
    else:
        with path.open("w", encoding=encoding, newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def commas(value):
    return european(repr(value))


FORMS = {
    "clean": {},
    "byte-order mark": {"encoding": "utf-8-sig"},
    "utf-16 with tabs": {"encoding": "utf-16", "delimiter": "\t"},
    "utf-16 unmarked": {"encoding": "utf-16-be"},
    "windows, german": {
        "encoding": "cp1252",
        "delimiter": ";",
        "amount": lambda v: european(f"{v:,.2f} €"),
        "number": commas,
        "date": "%d.%m.%Y",
    },
    "french": {
        "delimiter": ";",
        "amount": lambda v: european(f"{v:,.2f}").replace(".", "\u202f"),
        "number": commas,
        "date": "%d/%m/%Y",
    },
    "swiss": {"amount": lambda v: f"CHF {v:,.2f}".replace(",", "’")},
    "american": {
        "amount": "${:,.2f}".format,
        "number": lambda v: f"({-v})" if v < 0 else v,
        "date": "%m/%d/%Y %I:%M %p",
    },
    "decimal commas in quotes": {"amount": commas, "number": commas},
    "month names": {"date": "%d-%b-%y", "quarter": "Q{1} {0}"},
    "long dates": {"date": "%A, %B %d, %Y", "quarter": "{0}-Q{1}"},
    "decomposed accents": {"label": lambda text: unicodedata.normalize("NFD", text)},
    "serials": {"date": None},
    "titles and totals": {"layout": decorated},
    "case and spaces": {
        "label": lambda text: f" {text.upper()}  ",
        "header": lambda text: f" {text.title()} ",
    },
    "xlsx": {
        "amount": float,
        "number": float,
        "date": pd.Timestamp.to_pydatetime,
        "layout": decorated,
    },
    "xlsx of text": {"amount": "£{:,.2f}".format, "date": "%d/%m/%Y"},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("changed", ["losses", "kris", "both"])
def test_each_form_gives_the_clean_capital(form, changed, tmp_path):
    suffix, tables = ".xlsx" if "xlsx" in form else ".csv", {"losses": LOSSES, "kris": KRIS}
    for name in tables:
        if changed in (name, "both"):
            tables[name] = cr.read_table(
                write(tmp_path / f"{name}{suffix}", tables[name], **FORMS[form])
            )
    found = capital(**tables)
    if (form, changed) == ("case and spaces", "both"):
        found["line"] = found["line"].map({name.upper(): name for name in CLEAN["line"]})
    pd.testing.assert_frame_equal(found, CLEAN, check_exact=True)


def test_parquet(tmp_path):
    LOSSES.assign(date=LOSSES["date"].dt.date, line=LOSSES["line"].astype("category")).to_parquet(
        tmp_path / "a"
    )
    KRIS.set_index("line").to_parquet(tmp_path / "b")
    pd.testing.assert_frame_equal(
        capital(cr.read_table(tmp_path / "a"), cr.read_table(tmp_path / "b")), CLEAN
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return cr.read_table(tmp_path / "t.csv", **options)

    return read


def test_the_account_gives_the_files_row_numbers(read):
    table = read("Title\n\ndate,loss\n2011,5\n\n2011,(3)\n2012,n/a\n2012,7\nTotal,9\n")
    account = cr.LossData(table).account
    assert account.rows().to_numpy().tolist() == [
        [6, "negative amount (a recovery)"],
        [7, "missing amount"],
    ]
    assert "Skipped as totals: row 9" in " ".join(account.notes)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\nx;1.234\n", {"decimal": ","}, [1234]),
        ("a;b\nx;1.234\n", {"decimal": "."}, [1.234]),
        ("a;b\n0,5;1.234\n", {}, [1234]),
        ("a,b\nx,1.234\nx,0.5\n", {}, [1.234, 0.5]),
        ('a,b\nx,"12,34,567"\nx,1e3\nx,5-\nx,−2\n', {}, [1234567, 1000, -5, -2]),
        ("a,b\nx,12.5%\n", {}, [0.125]),
        ("b\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("sep=|\na|b\nx|1\n", {}, [1]),
        ("a,b\n1,NA\n2,EU\n", {}, ["NA", "EU"]),
        ("a,b\n1,007\n2,120\n", {}, ["007", "120"]),
        ("a,b\n1,1.10\n2,1.1\n", {"text": ["b"]}, ["1.10", "1.1"]),
        ("a,b\n1,03/04/2020\n", {"date_order": "mdy"}, [pd.Timestamp("2020-03-04")]),
        ("a,b\n25/12/2019,03/04/2020\n", {}, [pd.Timestamp("2020-04-03")]),
        ("a,b\n1,3. März 2020\n", {}, [pd.Timestamp("2020-03-03")]),
        (
            "a,b\n1,Розничный банк\n2,Торговля и продажи\n".encode("cp1251"),
            {},
            ["Розничный банк", "Торговля и продажи"],
        ),
        ("a,b\nTotal Return,1\nx,2\nTotal Return,3\n", {}, [1, 2, 3]),
        ("a,b\nx,1\ny,2\n,3\n", {}, [1, 2]),
        ("a,c,b\n2020-01-01,x,1\n2020-02-01,y,2\n2020-12-31,Total,3\n", {}, [1, 2]),
        ("a,c,b\n2020,x,1\n2020,y,2\n2021,Total outage,5\n", {}, [1, 2, 5]),
        ("a,b,c\n2019,1,5\n2020,2,6\n2021,3,\n", {}, [1, 2, 3]),
        ("a,c,b\nx,x,1\ny,y,2\nTotal,,3\nAverage,,1.5\n", {}, [1, 2]),
        ("Entity,Bank\nAs of,2021-12-31\n\na,b\n(name),(EUR)\nx,1\n", {}, [1]),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options)["b"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\nx;1.234\nx;12\n", r"'1.234' in row 2.*decimal="),
        ("a,b\n1,03/04/2020\n", "'03/04/2020' in row 2.*date_order="),
        ("a;b\n1.1;1.426\n2.3;345\n", "ambiguous"),
        ("a,b\n1,15/03/19\n1,29/02/21\n", "'29/02/21' in row 3"),
        ("a;b\nx;1.5\nx;2,5\n", "mixes decimal marks"),
        ("a,b\n1,13/04/2020\n1,04/13/2020\n", "mixes date orders"),
        ("a,b\nx,$5\nx,€6\n", "mixes the currencies"),
        ("a,b\nx,1\nx,2\nx,1,200\n", "Row 4 has 3 cells"),
        ('a,b\nx,1\n"y,2\nz,3\nw,4\n', "Row 3 opens a quote"),
        ("a, A\n1,2\n", "More than one column"),
        ("1,2\n3,4\n", "no row of column names"),
        ("a,b\n", "no rows"),
        ("", "no row of column names"),
        (b"PK\x03\x04broken", "not a readable workbook"),
        (b"PAR1broken", "not a readable Parquet"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(cr.CovriskError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nx,1\nTotal,1\ny,2\n", "Row 3 reads as a total"),
        ("a\n" + "1.1\n1.10\n" * 3, "read as one number"),
    ],
)
def test_doubtful_rows_draw_a_warning(read, content, message):
    with pytest.warns(cr.CovriskWarning, match=message):
        read(content)


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        LOSSES.to_excel(book, sheet_name="Losses", index=False)
        KRIS.to_excel(book, sheet_name="KRIs", index=False)
    with pytest.raises(cr.CovriskError, match=r"Losses, KRIs.*sheet="):
        cr.read_table(tmp_path / "book.xlsx")
    tables = (cr.read_table(tmp_path / "book.xlsx", sheet=sheet) for sheet in ("Losses", 1))
    pd.testing.assert_frame_equal(capital(*tables), CLEAN)


def test_limits(read, monkeypatch):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(saved)
    for content in (saved.getvalue(), "a," * 3000 + "\n" + "1," * 3000):
        with pytest.raises(cr.CovriskError, match="limit"):
            read(content)
    monkeypatch.setattr(limits, "FILE_BYTES", 5)
    with pytest.raises(cr.CovriskError, match="limit"):
        read("a,b\n1,2\n")


@given(
    st.integers(-(10**13), 10**13),
    st.sampled_from(["", ",", " ", "'"]),
    st.booleans(),
    st.sampled_from(["{}", "${}", "{} €"]),
)
def test_any_formatted_amount_reads_back(cents, group, swapped, currency):
    text = currency.format(f"{abs(cents) / 100:,.2f}".replace(",", group))
    text = f"({text})" if cents < 0 else text
    assert (
        read_numbers([european(text) if swapped else text]).values("x", [1], None, set())[0]
        == cents / 100
    )


@given(
    st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)),
    st.sampled_from(["%d/%m/%Y dmy", "%m-%d-%Y mdy", "%Y.%m.%d dmy", "%d-%B-%Y mdy"]),
)
def test_any_formatted_date_reads_back(day, form):
    assert read_dates([day.strftime(form[:-4])]).spans("x", [1], form[-3:], set()) == [(day, 0)]


TEXT = st.text(max_size=12) | st.lists(
    st.sampled_from([*"0123456789.,'-+()/: $%eQT²٣", "Jan", "2011", "31"]), max_size=9
).map("".join)


@settings(max_examples=1500)
@given(st.lists(TEXT | st.floats() | st.integers(), min_size=1, max_size=3))
def test_the_parsers_raise_nothing_else(values):
    with contextlib.suppress(cr.CovriskError):
        assert read_spans(pd.Series(values, dtype=object)).first.size == len(values)
    with contextlib.suppress(cr.CovriskError):
        assert not np.isinf(
            read_numbers([str(v).strip() for v in values]).values("x", [1, 2, 3], None, set())
        ).any()


@settings(max_examples=400)
@given(
    st.binary(max_size=40)
    | st.lists(TEXT | st.sampled_from([*',;\n\r"\t']), max_size=14).map(
        lambda p: ("a,b\n" + "".join(p)).encode()
    )
)
def test_any_file_gives_a_table_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    with contextlib.suppress(cr.CovriskError):
        assert len(cr.read_table(path))
