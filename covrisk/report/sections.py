"""The report's sections, each a list of blocks made from the tables that the run has."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covrisk.report import plots
from covrisk.report.blocks import Block, picture, table_block
from covrisk.report.formatting import pages
from covrisk.report.results import Results

Blocks = Iterator[Block]
#: Panels on one figure, which then fits a printed page; and figures of one kind.
_PANELS, _MOST_FIGURES = 16, 6
_CHANGE = ("change", "lower", "upper")


@dataclass(frozen=True)
class Sections:
    """Builds the blocks. A table that the run lacks gives none."""

    results: Results

    def _table(
        self,
        name: str,
        heading: str,
        text: str,
        columns: Sequence[str] = (),
        rows: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
        **options: Any,
    ) -> Blocks:
        """`columns` are shown after the units' own; by default, all are."""
        table = self.results.tables.get(name)
        by = self.results.fit.data.by
        if table is None:
            return
        table = (rows(table) if rows else table).dropna(axis=1, how="all")
        if columns:
            table = table[[column for column in dict.fromkeys((*by, *columns)) if column in table]]
        if len(table):
            yield table_block(heading, text, table, name, labels=by, **options)

    def _figures(
        self,
        name: str,
        heading: str,
        text: str,
        plot: Callable[[pd.DataFrame], Figure],
        split: str = "",
        table: pd.DataFrame | None = None,
    ) -> Blocks:
        table = self.results.tables.get(name) if table is None else table
        if table is None or not len(table):
            return
        parts = pages(table, split, _PANELS) if split else [table]
        more = (
            f"Only the first {_PANELS * _MOST_FIGURES} panels are drawn; all are in {name}.csv."
            * (len(parts) > _MOST_FIGURES)
        )
        yield Block(
            heading,
            text,
            footnote=more,
            pictures=[picture(plot(part)) for part in parts[:_MOST_FIGURES]],
        )

    def capital(self) -> Blocks:
        """The answer: each unit's capital in the last period."""
        last = self.results.fit.data.periods[-1]
        capital = self.results.tables["capital"]
        levels = ["level"] * (capital["level"].nunique() > 1)
        text = f"A year of {capital['covers'].iloc[0]}, with the covariates as in {last}."
        if (capital["tail"] == "infinite mean").any():
            text += " ∞ marks a tail too heavy to have a mean."
        if "scenarios" in self.results.tables:
            text += " These are the fitted units; in the total, scenarios replace some of them."
        columns = [*levels, "var", "lower", "upper", "es", "rate"]
        yield from self._table(
            "capital",
            "Capital by unit",
            text,
            columns,
            lambda t: t[t["period"] == last].sort_values("var", ascending=False),
        )
        columns = [
            "kri",
            "shift",
            *_CHANGE,
            "via_frequency",
            "via_severity",
            "p_adjusted",
            "material",
        ]
        text = (
            "The change in firm-wide VaR when a KRI moves by the shift in every unit, all else "
            "equal. These are associations given the other terms in the model, and not proven "
            "causes."
        )
        yield from self._table(
            "firm_sensitivity",
            "The KRIs that matter",
            text,
            columns,
            lambda t: t.sort_values("rank"),
        )

    def over_time(self) -> Blocks:
        """VaR by period, and the figures that go with the total."""
        tables = self.results.tables
        text = "Each panel has its own logarithmic scale." + " Bands are pointwise intervals." * (
            "lower" in tables["capital"]
        )
        yield from self._figures("capital", "By unit", text, plots.capital, "period")
        if len(tables["firm"]) > 1:
            yield from self._figures("firm", "In total", "", plots.capital)
        yield from self._figures(
            "attribution",
            "Why capital moved",
            "The parts sum exactly to each unit's change.",
            plots.attribution,
            "start",
        )
        yield from self._table(
            "capital_at",
            "At the rows given",
            "",
            ["period", "level", "var", "lower", "upper", "es"],
        )
        text = "VaR is stand-alone. The allocated amounts sum to the firm-wide figure."
        yield from self._table(
            "allocation", "Allocation", text, rows=lambda t: t.drop(columns="period")
        )
        yield from self._table(
            "scenarios",
            "Scenarios",
            "They replace the fitted units in the total.",
            ["typical", "worst", "frequency", "family", "pivot"],
        )
        text = "RCE removes the mean's upward bias, so it is below the truth more often than not."
        yield from self._table("rce", "Reduced-bias capital", text, ["var", "rce", "c", "c_from"])
        yield from self._table("basel", "Basel II charges", "From gross income, for comparison.")
        text = "What the severity implies below its threshold, over the whole window."
        yield from self._table(
            "unseen",
            "Unseen losses",
            text,
            [
                "recorded",
                "share",
                "share_lower",
                "share_upper",
                "number",
                "mean",
                "total",
                "total_lower",
                "total_upper",
            ],
        )

    def effects(self) -> Blocks:
        """What the covariates do."""
        tables = self.results.tables
        text = "Whiskers are intervals; an arrow marks one that runs off the panel."
        yield from self._figures("sensitivity", "KRIs by unit", text, plots.tornado, "period")
        yield from self._table(
            "sensitivity", "", "", ["kri", "shift", "var", *_CHANGE, "p_adjusted", "material"]
        )
        for kri, part in (
            tables["response"].groupby("kri", sort=False) if "response" in tables else ()
        ):
            yield from self._figures(
                "response",
                f"Response to {kri}",
                "The dot is the present value.",
                plots.response,
                "period",
                part,
            )
        yield from self._table("stress", "Stresses", "", ["stress", "var", "var_shifted", *_CHANGE])
        yield from self._table(
            "reverse_stress",
            "Reverse stresses",
            "The KRI value that reaches each target.",
            ["kri", "present", "var", "target", "value"],
        )
        yield from self._table(
            "screening",
            "Screening of candidates",
            "Each is added to the model alone.",
            plain=["se"],
        )
        effects = tables["effects"]
        page = effects.groupby(["parameter", "variable", "given"], sort=False).ngroup() // 12
        text = "The effect of each covariate on the log count (mean) or on a severity parameter."
        if len(effects):
            drawn = [
                picture(plots.effects(part))
                for number, part in effects.groupby(page)
                if number < _MOST_FIGURES
            ]
            yield Block("Partial effects", text, pictures=drawn)
        yield from self._table("terms", "Terms", "A small p says that the term is needed.")

    def diagnostics(self) -> Blocks:
        """Whether the model fits."""
        tables = self.results.tables
        amount = self.results.fit.data.amount
        yield from self._table(
            "goodness_of_fit", "Tests of the severity", "A small p is evidence against the model."
        )
        yield from self._table(
            "dispersion",
            "Dispersion of the counts",
            "Well above 1, with a small p, calls for a negative binomial.",
        )
        titles = {
            "qq": "Losses: exponential residuals",
            "qq_counts": "Counts: randomised normal residuals",
        }
        both = pd.concat(
            {title: tables[name] for name, title in titles.items()}, names=["panel"]
        ).reset_index(0)
        yield from self._figures(
            "qq", "Q-Q plots", "Points belong inside the band.", plots.qq, table=both
        )
        yield from self._figures(
            "qq_by_unit",
            "Worm plots of the losses",
            "Points belong inside the band.",
            plots.worm,
            "expected",
        )
        text = (
            self.results.record.threshold_reason
            or "The model uses the threshold that it was given."
        )
        yield from self._figures("thresholds", "Threshold", text, plots.stability)
        yield from self._figures("mean_excess", "", "", plots.mean_excess)
        text = (
            "The change in the sum of the units' VaRs when the model is refitted without one loss."
        )
        yield from self._table(
            "influence",
            "The losses that matter most",
            text,
            ["row", "period", amount, "change", "unit_change"],
            amounts=[amount],
        )
        columns = [
            "treatment",
            "aic",
            "status",
            "ks_p",
            "ad_p",
            "unseen_share",
            "loss_var",
            "annual_var",
        ]
        yield from self._table("treatments", "Treatments of the threshold", "", columns)
        yield from self._table(
            "comparison",
            "Other models",
            "p is the likelihood-ratio test against the main model, where they are nested.",
        )
        yield from self._figures("df_search", "Degrees of freedom", "", plots.df_search)
        yield from self._table(
            "cross_check", "Cross-check of the frequency", "Differences are in the fitted counts."
        )
        text = (
            "Each period is forecast from the earlier ones. Positive skill favours the covariates."
        )
        yield from self._table("backtest_scores", "Backtest", text)
        yield from self._table("backtest_exceedances", "", "")
        yield from self._figures("backtest_forecasts", "", "", plots.backtest)

    def data(self) -> Blocks:
        """What became of every row."""
        text = "Every row that was left out is listed in left_out.csv."
        for block in self._table("data_account", "Rows", text):
            yield replace(block, code="\n".join(self.results.fit.account.notes))
        yield from self._table(
            "summary_statistics", "Losses", "", ["n", "total", "mean", "sd", "min", "median", "max"]
        )
        matrix = self.results.tables.get("count_matrix")
        if matrix is not None and matrix.shape[1] <= 18:
            yield from self._table("count_matrix", "Counts", "")

    def repeating(self) -> Blocks:
        """What it takes to get the same figures again."""
        record = self.results.record
        lines = [
            f"Seed {record.seed}",
            record.bootstrap,
            ", ".join(f"{k} {v}" for k, v in record.versions.items()),
        ]
        yield Block("Run", code="\n".join(lines))
        yield Block(
            "Input files, by SHA-256", code="\n".join(f"{v}  {k}" for k, v in record.hashes.items())
        )
        yield Block(
            "Specification",
            "Save it as model.toml, and give it to covrisk run.",
            code=record.specification,
        )
        yield Block(
            "Fitted model",
            code="\n\n".join(
                half.summary() for half in (self.results.fit.frequency, self.results.fit.severity)
            ),
        )
