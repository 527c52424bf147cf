import csv
import io

import pandas as pd
import pytest

import covrisk as cr
from covrisk.cli import outputs
from tests.cli.project import contents


def test_publishing_is_all_or_nothing(tmp_path, monkeypatch):
    (tmp_path / "mine.txt").write_text("kept")
    outputs.publish(tmp_path, {"a.csv": b"1", "stale.csv": b"1"}, [])
    before, replace = contents(tmp_path), type(tmp_path).replace

    def locked(source, target):
        if source.parent.name == "new" and source.name == "b.csv":
            raise PermissionError
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "replace", locked)
        with pytest.raises(PermissionError):
            outputs.publish(tmp_path, {"a.csv": b"2", "b.csv": b"2"}, [])
    assert contents(tmp_path) == before
    with pytest.raises(cr.CovriskError, match="would replace"):
        outputs.publish(tmp_path, {"a.csv": b"2"}, [tmp_path / "a.csv"])
    outputs.publish(tmp_path, {"a.csv": b"2"}, [])
    assert {name for name in contents(tmp_path) if name[0] != "."} == {"a.csv", "mine.txt"}


def test_labels_cannot_become_spreadsheet_formulas():
    table = pd.DataFrame({"=h": ["=1+1", " @x", "-a", "ok", "a;=1"], "n": -1.5})
    text = outputs.csv_bytes(table).decode()
    rows = list(csv.reader(io.StringIO(text)))
    assert [row[0] for row in rows] == ["'=h", "'=1+1", "' @x", "'-a", "ok", "a;=1"]
    assert '"a;=1",-1.5' in text
