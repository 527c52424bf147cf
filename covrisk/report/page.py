"""The report as one HTML file that needs nothing else."""

import io
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from covrisk.data.loss_data import panel_of
from covrisk.model.source import source_of
from covrisk.report import plots
from covrisk.report.blocks import Block
from covrisk.report.formatting import cell_text, money, pages, percent
from covrisk.report.results import Results
from covrisk.report.views import Part, View

_UNITS_IN_PICTURE = 60
_DEPENDENCE = {
    "independent": "with the units independent given their covariates",
    "sum": "as the sum of the units' VaRs",
    "gaussian": "under a Gaussian copula",
    "t": "under a t copula",
}


def _headline(results: Results) -> dict[str, str]:
    total = results.tables["firm"].iloc[-1]
    record = results.record
    interval = (
        f"{100 * record.confidence:g}% interval {money(total['lower'])} to {money(total['upper'])}"
        if "lower" in total
        else "No interval was asked for"
    )
    last = results.fit.data.periods[-1]
    basis = f"Of {source_of(results.fit).covers()}, {_DEPENDENCE[record.dependence]}."
    if results.averaged:
        basis += " It is the default model's, which averages over forms of the tail."
    if record.largest_loss is not None:
        basis += f" No single loss is taken to exceed {money(record.largest_loss)}."
    return {
        "label": f"Firm-wide {cell_text('level', total['level'])} VaR, {last}",
        "var": money(total["var"]),
        "interval": interval,
        "basis": basis,
        "sum": money(total["sum_of_var"]),
        "diversification": percent(total["diversification"]),
        "es": money(total["es"]),
    }


def _repeating(results: Results) -> list[Block]:
    """What it takes to get the same figures again."""
    record, fit = results.record, results.fit
    versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
    hashes = "\n".join(f"{digest}  {path}" for path, digest in record.hashes.items())
    how = "Save it as model.toml, and give it to covrisk run."
    parts = [fit] if results.averaged else [fit.frequency, fit.severity]
    return [
        Block("Run", code=f"Seed {record.seed}\n{record.bootstrap}\n{versions}"),
        Block("Input files, by SHA-256", code=hashes),
        Block("Specification", how, code=record.specification),
        Block("Fitted model", code="\n\n".join(part.summary() for part in parts)),
    ]


def _subtitle(results: Results) -> str:
    data = results.fit.data
    count = len(panel_of(data).first_cells)
    units = "1 unit" if count == 1 else f"{count:,} units"
    return (
        f"{results.fit.account.used:,} losses in {units}, {data.periods[0]} to {data.periods[-1]}"
    )


def render(results: Results, views: Sequence[View], warnings: Sequence[str]) -> str:
    """The page. Every value is escaped by the template."""
    sections: dict[str, list[Block]] = {part.value: [] for part in Part}
    for view in sorted(views, key=lambda view: view.place):
        if block := view.block(results):
            sections[view.part.value].append(block)
    answer = sections.pop(Part.CAPITAL.value)
    environment = Environment(
        loader=PackageLoader("covrisk.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        title=results.title,
        subtitle=_subtitle(results),
        headline=_headline(results),
        answer=answer,
        sections={name: blocks for name, blocks in sections.items() if blocks}
        | {"Repeating the run": _repeating(results)},
        warnings=warnings,
    )


def capital_png(results: Results) -> bytes:
    """VaR over time for the first units, as a picture to use outside the report."""
    drawn = io.BytesIO()
    first = pages(results.tables["capital"], "period", _UNITS_IN_PICTURE)[0]
    plots.capital(first).savefig(drawn, dpi=130)
    return drawn.getvalue()
