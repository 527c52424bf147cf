"""The report as one HTML file that needs nothing else."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from covrisk.model.fit import fitted_of
from covrisk.report.formatting import cell_text, money
from covrisk.report.results import Results
from covrisk.report.sections import Sections

_DEPENDENCE = {
    "independent": "with the units independent given their covariates",
    "sum": "as the sum of the units' VaRs",
    "gaussian": "under a Gaussian copula",
    "t": "under a t copula",
}


def _headline(results: Results) -> dict[str, Any]:
    total = results.tables["firm"].iloc[-1]
    record = results.record
    interval = (
        f"{100 * record.confidence:g}% interval {money(total['lower'])} to {money(total['upper'])}"
        if "lower" in total
        else "No interval was asked for"
    )
    last = results.fit.data.periods[-1]
    return {
        "label": f"Firm-wide {cell_text('level', total['level'])} VaR, {last}",
        "var": money(total["var"]),
        "interval": interval,
        "basis": f"Of {fitted_of(results.fit).covers()}, {_DEPENDENCE[record.dependence]}.",
        "sum": money(total["sum_of_var"]),
        "diversification": cell_text("diversification", total["diversification"]),
        "es": money(total["es"]),
    }


def render(results: Results) -> str:
    """The page. Every value is escaped by the template."""
    sections, data = Sections(results), results.fit.data
    environment = Environment(
        loader=PackageLoader("covrisk.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    parts = {
        "VaR over time": sections.over_time,
        "Effects": sections.effects,
        "Diagnostics": sections.diagnostics,
        "Data account": sections.data,
        "Repeating the run": sections.repeating,
    }
    count = len(data._first_cells)
    first = data.periods[0]
    last = data.periods[-1]
    units = f"{count:,} unit" + "s" * (count > 1)
    return environment.get_template("report.html.jinja").render(
        title=results.title,
        subtitle=f"{results.fit.account.used:,} losses in {units}, {first} to {last}",
        headline=_headline(results),
        answer=list(sections.capital()),
        sections={name: list(blocks()) for name, blocks in parts.items()},
        warnings=results.warnings,
    )
