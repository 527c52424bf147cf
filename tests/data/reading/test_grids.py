import io

import openpyxl
import pytest

import covrisk as cr
from covrisk import limits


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
