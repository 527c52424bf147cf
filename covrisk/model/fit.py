"""`LossFit`: a fitted `LossModel`, and its capital."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.capital.compound import check_levels
from covrisk.data.account import Account
from covrisk.data.labels import plain, unit_names
from covrisk.data.loss_data import LossData
from covrisk.data.rows import conform_rows
from covrisk.errors import CovriskError, listing
from covrisk.model.body import Body, drift, find_bodies
from covrisk.model.cells import Cells
from covrisk.model.planning import plan
from covrisk.model.regimes import Regimes
from covrisk.regression.binding import warn_outside
from covrisk.regression.problem import Rows
from covrisk.regression.result import Summary
from covrisk.regression.severity import BELOW, SeverityFit

if TYPE_CHECKING:
    from covrisk.model.loss_model import LossModel


#: A body that strays from its fixed ratio draws a warning if that moves VaR by this share.
_MATERIAL_DRIFT = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class LossFit:
    """A fitted `LossModel`.

    Attributes
    ----------
    model : LossModel
    data : LossData
    frequency : FrequencyFit
    severity : SeverityFit
    warnings : tuple of str
        Every warning from reading the data and fitting.
    """

    model: "LossModel"
    data: LossData
    frequency: Any
    severity: SeverityFit
    warnings: tuple[str, ...]
    _above: Array

    @property
    def converged(self) -> bool:
        """Whether both halves converged."""
        return bool(self.frequency.converged and self.severity.converged)

    @property
    def account(self) -> Account:
        """The data's account, with the losses that this model leaves out below its threshold."""
        account = self.data.account
        below = self.data.losses.index[~self._above].to_numpy()
        if not below.size:
            return account
        if not self._has_body:
            return replace(account, left_out={**account.left_out, BELOW: below})
        note = f"Used: {self._above.sum():,} losses above the threshold, {below.size:,} as body."
        return replace(account, notes=(note, *account.notes))

    @property
    def _has_body(self) -> bool:
        return self.model.body and self.model.severity.treatment == "excess"

    @property
    def _variables(self) -> tuple[str, ...]:
        """The columns that capital depends on."""
        exposure = [self.data.exposure] if self.data.exposure else []
        return tuple(
            dict.fromkeys([*self.frequency._variables, *self.severity._variables, *exposure])
        )

    @cached_property
    def _per_loss(self) -> list[str]:
        """The severity's columns that cells have no value of."""
        thresholds = self.severity._thresholds
        names = (
            *self.severity._variables,
            *(thresholds.columns if thresholds.value is None else ()),
        )
        return [name for name in dict.fromkeys(names) if name not in self.data.cells]

    @cached_property
    def _internal(self) -> pd.DataFrame:
        """The firm's own losses among those that the severity was fitted to."""
        return self.data.losses[self._above].dropna(subset=list(self.severity._variables))

    @cached_property
    def _internal_units(self) -> Array:
        return self.data._unit_of(self._internal)

    @cached_property
    def _counts(self) -> Array:
        """The losses above the threshold in each cell."""
        return np.bincount(self.data._cell[self._above], minlength=len(self.data.cells))

    @cached_property
    def _regimes(self) -> Regimes:
        return Regimes(self.data, self.severity._thresholds)

    @cached_property
    def _expected(self) -> tuple[Rows, Array, float]:
        """The cells' count design, their fitted counts, and the negative binomial size."""
        rows = self.frequency._rows(self.data.cells)
        found = self.frequency._parameters(rows.eta(self.frequency._solution.coef))
        return rows, found["mean"] * self.data._observed, float(np.max(found.get("size", np.inf)))

    @cached_property
    def _bodies(self) -> dict[int, Body]:
        data, below = self.data, ~self._above
        if not self._has_body or not below.any():
            return {}
        (rows, expected, size) = self._expected
        regimes = self._regimes.of_cells
        amounts = data.losses[data.amount].to_numpy()[below]
        coef = self.frequency._solution.coef
        return find_bodies(amounts, regimes[data._cell[below]], regimes, rows, expected, coef, size)

    def _caveats(self) -> list[str]:
        """Warnings on the fitted cells. Raises if the severity cannot be predicted for one."""
        cells, (_, expected, size) = self.data.cells, self._expected
        names = unit_names(cells, self.data.by)
        heavy = {}
        drifting = {}
        below = np.bincount(self.data._cell[~self._above], minlength=len(cells))
        for group in plan(self, cells, most_values=16):
            own, annual = group.positions, group.annual()
            if np.any(annual.severity._tail_index() >= 1):
                heavy[names[own[0]]] = True
            if group.body and (gap := drift(below[own], expected[own], size)):
                yearly = annual.frequency.mean[-1] * group.body.amounts._mean()
                if abs(gap) * yearly > _MATERIAL_DRIFT * annual._guess(0.999)[-1]:
                    drifting[f"{names[own[0]]} ({gap:+.0%})"] = True
        notes = [
            f"The tail index ξ is 1 or more for {listing(heavy)}, so the mean and the expected "
            "shortfall are infinite there. VaR is finite, and very sensitive to ξ."
        ] * bool(heavy)
        return notes + [
            f"The body is taken to arrive in a fixed ratio to the tail, but its recent count "
            f"departs from that for {listing(drifting)}, by enough to move VaR. Lower the "
            f"threshold, or adjust for inflation."
        ] * bool(drifting)

    def _rows_at(self, at: Any) -> pd.DataFrame:
        if at is None:
            return self.data.cells
        rows = conform_rows(self.data, at)
        warn_outside(rows, self.frequency._ranges, self.severity._ranges)
        return rows

    def _identify(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The columns that say which row a result belongs to."""
        shown = [*self.data.by, "period", "time"]
        if rows is not self.data.cells:
            shown += self._variables
        return plain(rows[[name for name in dict.fromkeys(shown) if name in rows]])

    def _covers(self, body: bool = True, ground_up: bool = False) -> str:
        if ground_up:
            return "ground-up losses"
        if self._above.all():
            return "recorded losses"
        return (
            "recorded losses, body included"
            if body and self._has_body
            else "losses above the threshold only"
        )

    def capital(
        self,
        level: Any = 0.999,
        method: str = "fft",
        *,
        at: Any = None,
        ground_up: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Value at risk of one year's loss, with the covariates held at each cell's values.

        Parameters
        ----------
        level : float or sequence
            Several levels give a row for each.
        method : {"fft", "panjer", "mc", "sla", "degen", "isla", "pot"}
            "pot" is the closed form for a GPD tail, which leaves out the body.
        at : DataFrame, optional
            Other rows to evaluate: the `by` columns, a period or `time`, and the covariates.
        ground_up : bool
            Include the losses that a truncated severity implies below its threshold.
        **options
            For "mc": `years`, `seed`, `n_jobs`, `scheduler`.

        Returns
        -------
        DataFrame
            The `by` columns, `period`, `time`, `level`, `var`, `es`, `rate` (losses above the
            threshold in a year), `tail` (whether the mean is finite) and `covers` (which losses
            are counted). Closed forms have no `es`; "mc" adds `se`.
        """
        return self._capital(self._rows_at(at), check_levels(level), method, ground_up, **options)

    def _capital(
        self,
        rows: pd.DataFrame,
        levels: list[float],
        method: str = "fft",
        ground_up: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        if method == "pot" and self.model.severity.family.name != "gpd":
            raise CovriskError(
                'method="pot" is for a GPD severity. Its general form is method="sla".'
            )
        groups = plan(self, rows, body=method != "pot", ground_up=ground_up)
        columns: dict[str, Array] = {}
        for cells in groups:
            annual = cells.annual()
            found = vars(annual._measures(levels, method, True, **options))
            found = found | {"rate": cells.rate(cells.fitted()), "tail": np.isinf(annual._mean())}
            for name, values in found.items():
                if values is not None:
                    columns.setdefault(name, np.empty((len(levels), len(rows))))[
                        :, cells.positions
                    ] = values
        results: dict[str, Any] = {"level": np.tile(levels, len(rows))}
        results |= {name: values.T.ravel() for name, values in columns.items()}
        results["tail"] = np.where(results["tail"], "infinite mean", "finite mean")
        results["covers"] = self._covers(method != "pot", ground_up)
        identity = self._identify(rows).iloc[np.repeat(np.arange(len(rows)), len(levels))]
        return beside(identity, results)

    def parameters(self, at: Any = None) -> pd.DataFrame:
        """Each cell's `rate` of losses above the threshold in a year, and its severity parameters.

        With per-loss KRIs, they are those at the average of each predictor.
        """
        rows = self._rows_at(at)
        return self._parameter_table(rows, plan(self, rows, body=False))

    def _parameter_table(self, rows: pd.DataFrame, groups: list[Cells]) -> pd.DataFrame:
        columns: dict[str, Array] = {}
        for cells in groups:
            for name, values in self._parameters(cells, cells.fitted()).items():
                columns.setdefault(name, np.empty(len(rows)))[cells.positions] = values
        return beside(self._identify(rows), columns)

    def _parameters(self, cells: Cells, eta: list[Array]) -> dict[str, Array]:
        averaged = [values @ cells.weights for values in eta[len(cells.counts.matrices) + 1 :]]
        reported = self.model.severity.family._reported(self.severity._parameters(averaged))
        return {"rate": cells.rate(eta), **reported}

    def summary(self) -> Summary:
        """The data account, both regressions, and every warning."""
        data = self.data
        shown = {*self.frequency.warnings, *self.severity.warnings}
        head = (
            f"Loss model: {len(data._first_cells):,} units, {data.periods[0]} to "
            f"{data.periods[-1]}, by {data.period}\nAnnual loss covers {self._covers()}"
        )
        rest = [
            f"Warning: {message}"
            for message in self.warnings
            if message not in shown | set(data.warnings)
        ]
        return Summary(
            "\n\n".join(
                [
                    f"{head}\n{self.account!r}",
                    self.frequency.summary(),
                    self.severity.summary(),
                    *rest,
                ]
            )
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `load`. The file holds the amounts and covariates it used."""
        from covrisk.model.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<LossFit: {self.frequency!r}, {self.severity!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def beside(identity: pd.DataFrame, results: dict[str, Any]) -> pd.DataFrame:
    """Results next to the columns that identify their rows."""
    if clash := [name for name in results if name in identity]:
        raise CovriskError(f"The column {clash[0]!r} has the name of a result. Rename it.")
    return identity.reset_index(drop=True).assign(**results)
