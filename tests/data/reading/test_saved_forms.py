"""Files as people save them give the same capital as the clean ones."""

import csv
import unicodedata

import openpyxl
import pandas as pd
import pytest

import covrisk as cr
from tests.data.reading.support import european

BANK = cr.simulate_bank(1, years=4, scale=0.5)

LOSSES, KRIS = (t.replace("Agency Services", "Société Générale") for t in (BANK.losses, BANK.kris))

MODEL = cr.LossModel(
    cr.Frequency("line + downtime"), cr.Severity(threshold=5e4, nu="line + turnover")
)


def capital(losses, kris):
    return MODEL.fit(cr.LossData(losses, by="line", period="quarter", covariates=kris)).capital()


CLEAN = capital(LOSSES, KRIS)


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


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        LOSSES.to_excel(book, sheet_name="Losses", index=False)
        KRIS.to_excel(book, sheet_name="KRIs", index=False)
    with pytest.raises(cr.CovriskError, match=r"Losses, KRIs.*sheet="):
        cr.read_table(tmp_path / "book.xlsx")
    tables = (cr.read_table(tmp_path / "book.xlsx", sheet=sheet) for sheet in ("Losses", 1))
    pd.testing.assert_frame_equal(capital(*tables), CLEAN)
