"""`Config`: the whole TOML file, which is also the list of steps."""

from typing import Annotated

from pydantic import Field

from covrisk.workflow import schema
from covrisk.workflow.inputs import columns_of
from covrisk.workflow.step import Step
from covrisk.workflow.steps import checks, comparisons, firm, fitting, kris, units


class Config(schema.Section):
    """A whole run, in written order. A step with no default runs if its table is there."""

    title: str = "Operational-risk capital"
    seed: Annotated[int, Field(ge=0)] = 1
    data: schema.Data
    frequency: schema.Frequency = schema.Frequency()
    severity: schema.Severity = schema.Severity()
    capital: units.Capital = units.Capital()
    bootstrap: schema.Bootstrap = schema.Bootstrap()
    diagnostics: checks.Diagnostics = checks.Diagnostics()
    portfolio: firm.Portfolio = firm.Portfolio()
    sensitivity: kris.Sensitivity | None = None
    stress: kris.Stresses | None = None
    response: kris.Responses | None = None
    reverse: kris.Reverses | None = None
    attribution: kris.Attribution | None = None
    screening: kris.Screening | None = None
    backtest: comparisons.Backtest | None = None
    alternative: comparisons.Alternatives | None = None
    df_search: comparisons.DfSearch | None = None
    unseen: units.Unseen | None = None
    rce: units.Rce | None = None
    basel: firm.Basel | None = None

    def steps(self) -> list[Step]:
        """The steps that it asks for."""
        return [fitting.Fitting(), *(step for _, step in self if isinstance(step, Step) and step)]

    def severities(self) -> list[schema.Severity]:
        """The main severity, and those of the alternatives."""
        others = self.alternative.root if self.alternative else []
        return [self.severity, *(other.severity for other in others if other.severity)]

    def loss_columns(self) -> list[str]:
        """The columns that a run may take from the loss file."""
        modelled = [name for severity in self.severities() for name in columns_of(severity)]
        return modelled + [name for step in self.steps() for name in step.loss_columns()]
