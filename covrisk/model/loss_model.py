"""`LossModel`: a frequency and a severity, fitted together to `LossData`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.covariates import check_complete
from covrisk.data.external import FLOOR, SOURCE
from covrisk.data.inflation import PRICE_FACTOR
from covrisk.data.labels import unit_names
from covrisk.data.loss_data import LossData
from covrisk.errors import CovriskError, listing, warn
from covrisk.formula.parse import parse
from covrisk.model.adapters import ExternalFrequency
from covrisk.model.fit import LossFit
from covrisk.regression.binding import variables_of
from covrisk.regression.frequency import Frequency
from covrisk.regression.severity import Severity, SeverityFit
from covrisk.tables.columns import numeric_column
from covrisk.tables.thresholds import Thresholds


@dataclass(frozen=True)
class Inputs:
    """What each half of a model is fitted to. `above` marks the losses above the threshold."""

    data: LossData
    thresholds: Thresholds
    above: Array
    counts: Array
    losses: pd.DataFrame
    floors: Array | None
    notes: list[str]


@dataclass(frozen=True)
class LossModel:
    """A model of annual loss: how many losses exceed the severity's threshold, and their size.

    Parameters
    ----------
    frequency : Frequency
        Or a count model already fitted by statsmodels, or an `ExternalFrequency`.
    severity : Severity
    body : bool
        Whether recorded losses below a GPD threshold are part of annual loss.
    """

    frequency: Any
    severity: Severity
    body: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.severity, Severity):
            raise CovriskError(
                "LossModel takes a Frequency and then a Severity, neither yet fitted."
            )
        if not isinstance(self.frequency, Frequency | ExternalFrequency):
            object.__setattr__(self, "frequency", ExternalFrequency(self.frequency))

    def fit(self, data: LossData) -> LossFit:
        """Fit both halves."""
        inputs = self._inputs(data)
        data, notes = inputs.data, inputs.notes
        severity = self._fit_severity(inputs)
        frequency = self._fit_frequency(inputs)
        empty = np.bincount(data._unit_of(data.cells), inputs.counts) == 0
        silent = listing(unit_names(data._first_cells[empty], data.by), 12)
        if empty.any():
            notes.append(
                f"No loss lies above the threshold for {silent}, so the data say nothing of the "
                f"tail there."
            )
        fit = LossFit(self, data, frequency, severity, (), inputs.above)
        try:
            notes += fit._caveats()
        except CovriskError as error:
            if not empty.any():
                raise
            raise CovriskError(
                f"No loss lies above the threshold for {silent}, so its severity cannot be "
                f"estimated. Use re() in the severity formulas, pool units or lower the threshold. "
                f"{error}"
            ) from None
        notes = [*frequency.warnings, *severity.warnings, *notes]
        for message in notes:
            warn(message)
        return replace(fit, warnings=(*data.warnings, *notes))

    def _refit(self, data: LossData) -> LossFit:
        """A fit without its warnings, for analyses that make many."""
        inputs = self._inputs(data)
        halves = self._fit_frequency(inputs), self._fit_severity(inputs)
        return LossFit(self, inputs.data, *halves, (), inputs.above)

    def _fit_severity(self, inputs: Inputs) -> SeverityFit:
        data = inputs.data
        return self.severity._fit(
            inputs.losses, data.amount, inputs.thresholds, inputs.floors, data.cells
        )

    def _fit_frequency(self, inputs: Inputs) -> Any:
        data = inputs.data
        if isinstance(self.frequency, Frequency):
            return self.frequency._fit(data.cells, inputs.counts, data.exposure, data._observed)
        external = self.frequency._adapt(data.cells, data.exposure)
        _check_scale(external.predict(data.cells)["mean"] @ data._observed, inputs.counts.sum())
        return external

    def _inputs(self, data: LossData, thresholds: Thresholds | None = None) -> Inputs:
        if not isinstance(data, LossData):
            raise CovriskError(
                "LossModel.fit takes a LossData: LossData(table, amount=..., date=..., by=...)."
            )
        counted = (
            parse(self.frequency.formula).variables if isinstance(self.frequency, Frequency) else ()
        )
        sized = variables_of(self.severity._parsed())
        needed = list(dict.fromkeys([*sized, *self.severity._threshold_columns]))
        data = data._spelt([*counted, *needed])
        for name in (*counted, *needed):
            if name in data.cells:
                check_complete(data.cells, data.by, name)
            elif name in counted:
                raise CovriskError(
                    f"{name!r} is known only per loss, so it cannot drive the frequency: periods "
                    "with no loss have no value of it. Put it in the covariates table."
                )
            elif data.losses[name].dtype == object and any(
                isinstance(v, float) for v in data.losses[name].dropna()
            ):
                numeric_column(data.losses, name)
        amounts = data.losses[data.amount].to_numpy()
        thresholds = thresholds or data._thresholds(self.severity.threshold)
        above = amounts > thresholds.at(data.losses)
        counts = np.bincount(data._cell[above], minlength=len(data.cells))
        kept = list(
            dict.fromkeys(
                [
                    *data.by,
                    "period",
                    "time",
                    data.amount,
                    *needed,
                    *data.losses.columns.intersection(
                        [PRICE_FACTOR] + [SOURCE] * (data.external is not None)
                    ),
                ]
            )
        )
        losses = data.losses.loc[above, kept]
        floors = None
        notes = list[str]()
        for name in sized:
            if (missing := losses[name].isna()).any():
                notes.append(
                    f"{missing.sum():,} losses have no {name!r}, so they count in the frequency "
                    f"but are left out of the severity: row {listing(losses.index[missing])}."
                )
                losses = losses[~missing]
        if data.external is not None:
            external = _external_losses(data, data.external, kept, thresholds)
            floors = np.append(np.zeros(len(losses)), external[FLOOR])
            losses = pd.concat([losses, external[kept]])
        return Inputs(data, thresholds, above, counts, losses, floors, notes)


def _external_losses(
    data: LossData, external: pd.DataFrame, needed: list[str], thresholds: Thresholds
) -> pd.DataFrame:
    """The external losses above the model's threshold, each with its own covariates."""
    for name in needed:
        if name not in external or external[name].isna().any():
            raise CovriskError(
                f"The severity uses {name!r}, so every external loss needs a value of it. Add the "
                "column to the external table, or take it out of the model."
            )
    return external[external[data.amount].to_numpy() > thresholds.at(external)]


def _check_scale(expected: float, observed: float) -> None:
    if abs(expected - observed) > 0.05 * observed + 3 * np.sqrt(observed):
        raise CovriskError(
            f"The external count model expects {expected:,.0f} losses in the window, but "
            f"{observed:,} lie above the threshold. Fit it to those, per period of the data, and "
            f"with the same exposure: see LossData.counts()."
        )
