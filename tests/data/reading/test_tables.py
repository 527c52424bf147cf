import pandas as pd
import pytest

import covrisk as cr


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
