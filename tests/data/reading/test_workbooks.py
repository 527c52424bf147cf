import datetime as dt
import re
import zipfile

import openpyxl
import pytest

import covrisk as cr


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    book.active.append(["date", "line", "loss"])
    for month in range(1, 13):
        book.active.append([dt.date(2020, month, 15), "Retail", 100.0 * month])
    return book


@pytest.fixture
def data(tmp_path):
    def of(book, **options):
        book.save(tmp_path / "a.xlsx")
        return cr.LossData(cr.read_table(tmp_path / "a.xlsx", **options), by="line")

    return of


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"A2": "#REF!", "B2": "#REF!", "C2": "#REF!"}, "#REF! in cell B2"),
        ({"A13": "#REF!", "B13": "#REF!", "C13": "#REF!"}, "#REF! in cell B13"),
        ({"C5": "#DIV/0!"}, "#DIV/0! in cell C5"),
        ({"C5": "=C4*2"}, "no stored value in cell C5"),
        ({"C5": True, "C6": 1}, "row 5 holds 'TRUE'"),
    ],
)
def test_a_bad_cell_is_named_or_left_out_and_counted(book, data, cells, message):
    for name, value in cells.items():
        book.active[name] = value
    with pytest.raises(cr.CovriskError, match=message):
        data(book)
    account = data(book, bad_cells="leave_out").account
    assert (account.read, account.used, *account.left_out) == (12, 11, "unreadable cell")


def test_formats_that_mix_currencies_are_refused(book, data):
    for cell in book.active["C"][1:]:
        cell.number_format = "#,##0.00 [$€-407]"
    book.active["E1"].number_format = '"¥"#,##0'
    assert data(book).losses["loss"].sum() == 7800
    book.active["C4"].number_format = '"¥"#,##0'
    with pytest.raises(cr.CovriskError, match="mixes the currencies ¥, €"):
        data(book)


def test_a_merged_label_is_every_rows_and_a_merged_amount_is_one_loss(book, data):
    book.active.merge_cells("B2:B13")
    book.active.merge_cells("C2:C3")
    assert {why: rows.tolist() for why, rows in data(book).account.left_out.items()} == {
        "missing amount": [3]
    }


def test_hidden_sheets_and_stray_cells_elsewhere_are_ignored(book, data):
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.create_sheet("notes")["XFD1048576"] = "x"
    assert data(book).account.used == data(book, sheet=0).account.used == 12


def test_a_zero_formatted_as_a_date_is_a_placeholder(book, data):
    book.active["A3"] = 0
    assert list(data(book).account.left_out) == ["placeholder date, far from the rest"]


def test_sheets_are_stacked_by_their_columns_names(book, data):
    other = book.create_sheet("2021")
    other.append(["Loss", "date", "line"])
    other.append([5.0, dt.date(2021, 6, 1), "Retail"])
    for options in ({"all_sheets": True}, {"sheet": [0, "2021"]}):
        losses = data(book, **options).losses["loss"]
        assert (losses.sum(), losses[1002], losses[2002]) == (7805, 100, 5)


def test_a_far_cell_is_refused_whatever_its_tags_prefix(book, tmp_path):
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as old,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name)
            if "worksheets/" in name:
                xml = re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")
            new.writestr(name, xml)
    with pytest.raises(cr.CovriskError, match="past the limit"):
        cr.read_table(tmp_path / "a.xlsx")


def test_repeated_cells_count_toward_the_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            '<d xmlns:table="t" xmlns:office="o"><table:table table:name="a">'
            '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
            'table:number-columns-repeated="90" office:value-type="float" office:value="1"/>'
            "</table:table-row></table:table></d>",
        )
    with pytest.raises(cr.CovriskError, match="past the limit"):
        cr.read_table(tmp_path / "a.ods")
