"""Adds every public name's docstring, and the examples, when mkdocs builds the site."""

import inspect
import shutil
from pathlib import Path

import covrisk as cr


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "docstrings.md":
        return markdown
    named = [getattr(owner, name) for owner in (cr, cr.plots) for name in sorted(owner.__all__)]
    paths = [f"{x.__module__}.{x.__name__}" for x in named if not inspect.ismodule(x)]
    return markdown + "".join(f"\n::: {path}\n" for path in paths)


def on_post_build(config):
    examples = Path(__file__).parent.parent / "examples"
    shutil.copytree(examples, Path(config.site_dir, "examples"), dirs_exist_ok=True)
