"""The step that every run starts with: the fit, and the data behind it."""
# ruff: noqa: D102  # `Step` documents its methods.

import pandas as pd

import covrisk as cr
from covrisk.regression.result import RegressionFit
from covrisk.report import plots
from covrisk.report.blocks import Block, Style, picture
from covrisk.report.results import Results
from covrisk.report.views import MOST_FIGURES, Part, Ready, TableView
from covrisk.workflow.run import Run
from covrisk.workflow.step import Stage, Step, Tables, Views, stacked

_EFFECTS_ON_A_FIGURE = 12
#: A wider matrix of counts would not fit the page.
_MOST_COLUMNS = 18


class Fitting(Step):
    """It has no table of its own in the file."""

    stage = Stage.FITTING

    def tables(self, run: Run) -> Tables:
        fit = run.fit
        both = {"frequency": fit.frequency, "severity": fit.severity}
        # A count model from another package has no tables of ours.
        halves = {name: half for name, half in both.items() if isinstance(half, RegressionFit)}
        yield "coefficients", stacked("half", {k: half.coefficients for k, half in halves.items()})
        yield "terms", stacked("half", {k: half.terms for k, half in halves.items()})
        yield "effects", cr.partial_effects(fit, run.confidence)
        yield "data_account", fit.account.table()
        yield "left_out", fit.account.rows()
        yield "summary_statistics", cr.describe(run.data)
        if run.data.by:
            yield "count_matrix", cr.count_matrix(run.data).rename(columns=str).reset_index()

    def views(self, results: Results) -> Views:
        if len(effects := results.tables["effects"]):
            yield Ready(Part.EFFECTS, 60, _partial_effects(effects))
        text = "A small p says that the term is needed."
        yield TableView(Part.EFFECTS, 70, "terms", "Terms", text)
        text = "Every row that was left out is listed in left_out.csv."
        notes = "\n".join(results.fit.account.notes)
        yield TableView(Part.DATA, 10, "data_account", "Rows", text, code=notes)
        amounts = ["total", "mean", "sd", "min", "median", "max"]
        yield TableView(
            Part.DATA, 20, "summary_statistics", "Losses", "", ["n", *amounts], Style(amounts)
        )
        matrix = results.tables.get("count_matrix")
        if matrix is not None and matrix.shape[1] <= _MOST_COLUMNS:
            yield TableView(Part.DATA, 30, "count_matrix", "Counts")


def _partial_effects(effects: pd.DataFrame) -> Block:
    panel = effects.groupby(["parameter", "variable", "given"], sort=False).ngroup()
    figures = [part for _, part in effects.groupby(panel // _EFFECTS_ON_A_FIGURE)]
    return Block(
        "Partial effects",
        "The effect of each covariate on the log count (mean) or on a severity parameter.",
        pictures=[picture(plots.effects(part)) for part in figures[:MOST_FIGURES]],
    )
