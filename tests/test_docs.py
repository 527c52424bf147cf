"""The manual's code runs, its links lead somewhere, and its lists are complete."""

import re
import tomllib

import pytest

import covrisk as cr
from covrisk import limits
from covrisk.cli import schema
from covrisk.cli.config import validate
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "manual"})  # noqa: S102
    if settings := blocks(page, "toml"):
        validate(tomllib.loads("\n".join(settings)))
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name for name in (*cr.__all__, *cr.plots.__all__) if not re.search(rf"`{name}\b", text)
    ] == []
    assert all(getattr(cr, name).__doc__ for name in cr.__all__)


def test_the_toml_page_lists_every_key():
    text = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    keys = {key for section in schema.Section.__subclasses__() for key in section.model_fields}
    assert [key for key in keys if not re.search(rf"\b{key}\b", text)] == []


def test_the_limits_are_the_stated_ones():
    text = (ROOT / "docs" / "input-files.md").read_text(encoding="utf-8")
    assert [
        name for name, value in vars(limits).items() if name.isupper() and f"{value:,}" not in text
    ] == []
