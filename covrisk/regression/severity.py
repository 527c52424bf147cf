"""Regression models for the size of a loss, with the threshold treated as the user says."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array, Values, quiet
from covrisk.distributions.base import Distribution
from covrisk.errors import CovriskError, check_choice, listing
from covrisk.formula.parse import Formula, parse
from covrisk.regression.binding import Regression, bind, variables_of
from covrisk.regression.endings import ending_message, limits_reached, maximise
from covrisk.regression.families.base import BuiltIn, Family, check_consistency
from covrisk.regression.families.registry import find_family
from covrisk.regression.inference import ChiSquareMix, score_test
from covrisk.regression.likelihood import LinkedFamily
from covrisk.regression.links import LINKS
from covrisk.regression.problem import Rows
from covrisk.regression.result import RegressionFit
from covrisk.regression.solver import Solution, Status
from covrisk.tables.columns import as_rows, get_column, is_one_row, numeric_column
from covrisk.tables.labels import Labels
from covrisk.tables.reasons import account_for, amount_reasons, set_aside
from covrisk.tables.thresholds import Quantile, Thresholds, check_threshold

TREATMENTS = ("excess", "truncated", "shifted", "naive", "folded")
BELOW = "at or below the threshold"


@dataclass(frozen=True, init=False)
class Severity:
    """A model for the size of a loss, with a formula for each parameter.

    Parameters
    ----------
    family : str or Family
        "gpd", "lognormal", "loggamma", "loglogistic", "burr", "weibull", "gamma", "exponential",
        "lomax", "logt", or your own.
    threshold : float, str or Quantile, optional
        An amount, a column of amounts, or a quantile. Only losses strictly above it are fitted.
    treatment : {"excess", "truncated", "shifted", "naive", "folded"}, optional
        By default a GPD models the excess over the threshold, and any other family is truncated.
    links : dict, optional
        Links that replace the family's own, such as ``{"xi": "identity"}``.
    **formulas : str
        For example ``xi="line", nu="line + s(time)"``. A parameter with none is constant.
    """

    family: Family
    threshold: float | str | Quantile
    treatment: str
    links: dict[str, str]
    formulas: dict[str, str]

    def __init__(
        self,
        family: Any = "gpd",
        *,
        threshold: float | str | Quantile | None = None,
        treatment: str | None = None,
        links: Mapping[str, str] | None = None,
        **formulas: str,
    ) -> None:
        if "empirical" in (family, treatment):
            raise CovriskError(
                "The empirical estimator has no parameters to fit. Use Empirical(losses), or see "
                "it beside the other treatments with compare_treatments()."
            )
        found = find_family(family)
        threshold = check_threshold(threshold)
        treatment = treatment or ("excess" if found.name == "gpd" else "truncated")
        check_choice("treatment", treatment, TREATMENTS)
        needs = {"excess": "gpd", "folded": "lognormal"}.get(treatment, found.name)
        if needs != found.name:
            raise CovriskError(f'treatment="{treatment}" is only for the {needs} family.')
        for name in (*formulas, *(links or {})):
            check_choice(f"parameter of the {found.name} family", name, found.links)
        for link in (links or {}).values():
            check_choice("link", link, LINKS)
        if treatment == "folded" and ("mu" in formulas or "mu" in (links or {})):
            raise CovriskError('treatment="folded" fixes mu at the log threshold; give only sigma.')
        values = {"family": found, "threshold": threshold, "treatment": treatment}
        self.__dict__.update(values, links=dict(links or {}), formulas=dict(formulas))
        self._parsed()

    def replace(self, **changes: Any) -> "Severity":
        """A copy with some arguments or formulas changed."""
        settings = {
            name: getattr(self, name) for name in ("family", "threshold", "treatment", "links")
        }
        return Severity(**{**settings, **self.formulas, **changes})

    def _parsed(self) -> dict[str, Formula]:
        fixed = {"mu": "0"} if self.treatment == "folded" else {}
        return {
            name: parse({**self.formulas, **fixed}.get(name, "1")) for name in self.family.links
        }

    @property
    def _threshold_columns(self) -> tuple[str, ...]:
        if isinstance(self.threshold, Quantile):
            return self.threshold.by
        return (self.threshold,) if isinstance(self.threshold, str) else ()

    def fit(self, data: pd.DataFrame, amount: str = "loss") -> "SeverityFit":
        """Fit to a table with one row for each loss; `amount` names its column of amounts."""
        amounts = numeric_column(data, amount)
        reasons = amount_reasons(amounts)
        for name in (*self._threshold_columns, *variables_of(self._parsed())):
            reasons[f"missing {name}"] = get_column(data, name).isna().to_numpy()
        valid, found = set_aside(reasons)
        left_out, notes = account_for(data, found)
        data, amounts = (data[valid], amounts[valid]) if found else (data, amounts)
        if not amounts.size:
            raise CovriskError(
                f"No row has a positive {amount!r} and every covariate. {' '.join(notes)}"
            )
        thresholds = Thresholds.learn(self.threshold, data, amounts)
        above = amounts > thresholds.at(data)
        fit = self._fit(data[above], amount, thresholds)
        if not above.all():
            left_out[BELOW] = int((~above).sum())
            notes += _levels_lost(fit._regression, data)
        return fit._announced(left_out, notes)

    def _bind(
        self,
        data: pd.DataFrame,
        amount: str,
        thresholds: Thresholds,
        floors: Array | None = None,
        elsewhere: pd.DataFrame | None = None,
        states: Mapping[str, Any] | None = None,
    ) -> Regression:
        """`floors` are reporting thresholds of single rows, which truncate under any treatment."""
        threshold = thresholds.at(data)
        shift = self._shift(threshold)
        y = numeric_column(data, amount) - shift
        cut = threshold if self.treatment in ("truncated", "folded") else np.zeros(y.size)
        if floors is not None:
            cut = np.where(floors > threshold, floors - shift, cut)
        if y.min() <= self.family.lowest:
            raise CovriskError(
                f"The {self.family.name} family needs amounts above {self.family.lowest:g}, but "
                f"row {data.index[y.argmin()]} gives {y.min():g}. Use a smaller currency unit or "
                "a higher threshold."
            )
        linked = LinkedFamily.of(self.family, self.links)
        truncation = cut if np.any(cut > self.family.lowest) else None
        return bind(
            linked, self._parsed(), data, y, self._offset(threshold), truncation, elsewhere, states
        )

    def _shift(self, threshold: Array) -> Array:
        return threshold * (self.treatment in ("excess", "shifted"))

    def _offset(self, threshold: Array) -> Array | None:
        if self.treatment != "folded":
            return None
        if np.any(threshold <= 0):
            raise CovriskError('treatment="folded" needs a positive threshold to fold at.')
        return np.log(threshold)

    def _fit(
        self,
        data: pd.DataFrame,
        amount: str,
        thresholds: Thresholds,
        floors: Array | None = None,
        elsewhere: pd.DataFrame | None = None,
    ) -> "SeverityFit":
        if not len(data):
            raise CovriskError(f"No loss lies above the threshold, {thresholds}. Lower it.")
        regression = self._bind(data, amount, thresholds, floors, elsewhere)
        start = self.family.start(regression.y)
        if not isinstance(self.family, BuiltIn):
            check_consistency(self.family, start)
        solution = maximise(regression, start)
        return SeverityFit(
            regression, solution, data, {}, _caveats(regression, solution),
            model=self, amount=amount, _thresholds=thresholds, _floors=floors,
        )  # fmt: skip


def _levels_lost(regression: Regression, data: pd.DataFrame) -> list[str]:
    return [
        f"No loss lies above the threshold for {name} = {listing(lost)}, so the fit says nothing "
        f"there."
        for name, values in regression.columns.items()
        if isinstance(values, Labels)
        and (lost := sorted(set(Labels.of(data[name]).levels) - set(values.levels)))
    ]


def _caveats(regression: Regression, solution: Solution) -> tuple[str, ...]:
    """Why the fit has no maximum, or why it says little about losses below the threshold."""
    likelihood = regression.problem.likelihood
    rows = regression.problem.rows
    unseen = ""
    vague = False
    if likelihood.truncation is not None:
        cut = likelihood.truncation > likelihood.linked.family.lowest
        parameters = likelihood.linked.parameters(rows.take(cut).eta(solution.coef))
        with quiet():
            seen = likelihood.linked.derivatives("logsf", likelihood.truncation[cut], parameters)
            error = np.linalg.norm(rows.take(cut).chain(seen.gradient) @ solution.root, axis=1)
        vague = bool(np.median(error) > 1)
        least = np.exp(np.median(seen.value))
        share = (
            f"{1 - least:.2%}"
            if least > 1e-4
            else f"over 99.99% (all but {max(least, 1e-300):.1g})"
        )
        unseen = f" The fit implies that {share} of all losses lie unseen below the threshold."
    if solution.status != Status.CONVERGED:
        return (
            ending_message(regression, solution, limits_reached(regression, solution)) + unseen,
        )
    if vague:
        return (
            f"The truncated {likelihood.linked.family.name} likelihood is nearly flat along a "
            "ridge: very different parameters fit the recorded losses about equally well. Do not "
            f"rely on single parameters or on ground-up figures.{unseen}",
        )
    return ()


@dataclass(frozen=True, eq=False, repr=False)
class SeverityFit(RegressionFit):
    """A fitted `Severity`. `predict` gives a column for each parameter."""

    _: KW_ONLY
    model: Severity
    amount: str
    _thresholds: Thresholds
    _floors: Array | None

    def _rows(self, frame: pd.DataFrame) -> Rows:
        folded = self.model.treatment == "folded"
        offset = self.model._offset(self._thresholds.at(frame)) if folded else None
        return self._regression.rows(frame, 0.0 if offset is None else offset)

    def _test(self, columns: Array) -> ChiSquareMix:
        found = (
            score_test(self._regression, self._solution, self._to_raw, columns)
            if columns.size
            else None
        )
        return found or super()._test(columns)

    def _heading(self) -> str:
        model = self.model
        if self._thresholds.value == 0:
            return f"Severity, {model.family.name}, no threshold"
        return f"Severity, {model.family.name}, {model.treatment}, above {self._thresholds}"

    def _distribution(
        self, eta: list[Array], threshold: Values, ground_up: bool = False
    ) -> Distribution:
        base = self.model.family.distribution(**self._parameters(eta))
        treatment = self.model.treatment
        if treatment in ("excess", "shifted"):
            if ground_up and np.any(threshold):
                raise CovriskError(
                    f'treatment="{treatment}" says nothing about losses below the threshold. '
                    'Ground-up figures need treatment="truncated".'
                )
            return base.shift(threshold)
        return (
            base
            if ground_up or treatment == "naive" or not np.any(threshold)
            else base.truncate(threshold)
        )

    def distribution(self, rows: Any = None, *, ground_up: bool = False) -> Distribution:
        """The distribution of a loss above the threshold at each of `rows`, threshold included.

        Parameters
        ----------
        rows : DataFrame or dict, optional
            One row as a dict gives scalar parameters. By default, the rows that were fitted.
        ground_up : bool
            Give the distribution of all losses, those below the threshold too.
        """
        frame, design = self._design_at(rows)
        pick: Any = 0 if is_one_row(rows) else slice(None)
        eta = [values[pick] for values in design.eta(self._solution.coef)]
        return self._distribution(eta, self._thresholds.at(frame)[pick], ground_up)

    def threshold(self, rows: Any = None) -> Array:
        """The threshold at each of `rows`; by default, at the rows that were fitted."""
        return self._thresholds.at(self.data if rows is None else as_rows(rows))

    def _fitted(self, coef: Array | None = None) -> Distribution:
        """The distribution of each response, in the regression's order, at `coef` or the fit."""
        likelihood = self._regression.problem.likelihood
        rows = self._regression.problem.rows
        eta = [
            likelihood.expand(e) for e in rows.eta(self._solution.coef if coef is None else coef)
        ]
        base = self.model.family.distribution(**self._parameters(eta))
        return (
            base
            if likelihood.truncation is None
            else base.truncate(likelihood.expand(likelihood.truncation))
        )
