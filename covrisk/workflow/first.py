"""The configuration for files that come with no model."""

from collections.abc import Callable

from covrisk.analysis.defaults import first_model
from covrisk.analysis.selection.thresholds import ThresholdChoice, recommend_threshold
from covrisk.data.loss_data import LossData, loss_data_of, panel_of
from covrisk.tables.labels import CLOCK, fold
from covrisk.workflow.config import Config
from covrisk.workflow.toml_file import validate


def _numeric_covariates(data: LossData) -> list[str]:
    """The covariates that vary as numbers, but for the calendar, exposure and row numbers."""
    own = {fold(name) for name in (*CLOCK, *data.by, data.exposure, "column 1")}
    numeric = [
        name
        for name in data.cells.columns
        if any(
            isinstance(v, int | float) and not isinstance(v, bool) and v == v
            for v in data.cells[name].iloc[:200].tolist()
        )
    ]
    return [name for name in numeric if fold(name) not in own and data.cells[name].nunique() > 1]


def with_first_model(
    start: Config,
    data: LossData,
    threshold: float | None,
    kris: list[str] | None,
    say: Callable[[str], None],
) -> tuple[Config, ThresholdChoice | None]:
    """`start` with a model, and the evidence for its threshold if none was given."""
    if kris is None:
        kris = _numeric_covariates(data)
        if kris:
            say(f"Modelling the KRIs {', '.join(kris)}. Choose others with --kri.")
    choice = None
    if threshold is None:
        say("Choosing a threshold")
        choice = recommend_threshold(data, seed=start.seed)
        say(choice.reason)
        threshold = choice.threshold
    model = first_model(loss_data_of(panel_of(data).spelt(kris)), threshold, kris)
    chosen = {
        "frequency": vars(model.frequency),
        "severity": {"threshold": threshold, **model.severity.formulas},
        "diagnostics": {"thresholds": True},
        "sensitivity": {} if kris else None,
    }
    return validate(start.model_dump() | chosen), choice
