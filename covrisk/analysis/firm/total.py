"""`Firm`: the firm-wide figure, its intervals and sensitivities, and its allocation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from covrisk.analysis.firm.correlation import nearest_correlation, residual_correlation
from covrisk.analysis.firm.draws import TotalDraws
from covrisk.analysis.kri.sensitivity import kri_table
from covrisk.analysis.kri.shifts import channels
from covrisk.capital.compound import Compound
from covrisk.capital.dependence import Copula
from covrisk.capital.portfolio import Portfolio
from covrisk.capital.scenarios import scenario
from covrisk.data.labels import unit_names
from covrisk.errors import CovriskError, check_choice, unknown, warn
from covrisk.model.cells import Cells
from covrisk.model.fit import LossFit
from covrisk.model.halves import By, names_of
from covrisk.model.planning import Change, plan
from covrisk.parallel import settle_seed, single_threaded
from covrisk.tables.columns import get_column
from covrisk.tables.labels import fold, label_text
from covrisk.uncertainty.bootstrap import Bootstrap, split_source
from covrisk.uncertainty.intervals import Draws
from covrisk.uncertainty.pivots import REPLICATE_VALUES, draw_predictors

_NAMED = {"gaussian": Copula(), "t": Copula(df=4.0)}
_OPTIONS = ("family", "worst_level", "typical_is")


@dataclass(frozen=True, eq=False)
class Firm:
    """All of a fit's units together.

    Parameters
    ----------
    source : LossFit or Bootstrap
        A bootstrap adds intervals, which hold the dependence and the scenarios fixed.
    dependence : str or Copula
        "independent", "sum" (of VaRs), a `Copula`, or "gaussian" or "t" (4 degrees of freedom)
        for one on annual totals whose correlation is estimated.
    scenarios : DataFrame or dict, optional
        Units to add, or to replace the fitted ones with: a table of the `by` columns and the
        arguments of `scenario`, or a dict from a unit's label, or tuple of labels, to a
        `Compound`.
    seed : int
    """

    source: Any
    dependence: Any = "independent"
    scenarios: Any = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        if not isinstance(self.dependence, Copula):
            check_choice("dependence", self.dependence, ("independent", "sum", *_NAMED))
        self.__dict__.update(
            dependence=_NAMED.get(self.dependence, self.dependence), seed=settle_seed(self.seed)
        )
        _ = self._scenarios

    @property
    def _fit(self) -> LossFit:
        return split_source(self.source)[0]

    @cached_property
    def _scenarios(self) -> dict[tuple[Any, ...], Compound]:
        """By their labels, spelt as the data spell them."""
        data, given = self._fit.data, self.scenarios
        if isinstance(given, pd.DataFrame):
            labels = list(zip(*(get_column(given, name).tolist() for name in data.by), strict=True))
            needed = [
                get_column(given, name).tolist() for name in ("typical", "worst", "frequency")
            ]
            options = [
                row.dropna().to_dict()
                for _, row in given[given.columns.intersection(_OPTIONS)].iterrows()
            ]
            pairs = [
                (unit, scenario(*values, **more))
                for unit, more, *values in zip(labels, options, *needed, strict=True)
            ]
        else:
            pairs = [
                (unit if isinstance(unit, tuple) else (unit,), annual)
                for unit, annual in (given or {}).items()
            ]
        spellings = [
            {fold(label): label for label in data.cells[name].cat.categories.tolist()}
            for name in data.by
        ]
        found = {}
        for unit, annual in pairs:
            if len(unit) != len(data.by):
                raise CovriskError(f"The scenario {unit!r} needs a label for each of {data.by}.")
            for name, label, known in zip(data.by, unit, spellings, strict=True):
                if fold(label) not in known:
                    warn(
                        f"A scenario is for the {name} {label!r}, which the data do not have. It "
                        f"is added as a new unit."
                    )
            found[
                tuple(
                    known.get(fold(label), label)
                    for label, known in zip(unit, spellings, strict=True)
                )
            ] = annual
        if len(found) < len(pairs):
            raise CovriskError("A unit has more than one scenario. Keep one for each.")
        return found

    @cached_property
    def _judged(self) -> dict[str, Compound]:
        return {
            " / ".join(map(label_text, unit)): annual for unit, annual in self._scenarios.items()
        }

    @cached_property
    def correlation(self) -> pd.DataFrame:
        """The copula's correlation between units: as given, or estimated from the residuals.

        A unit that has only a scenario gets the average of the estimates.
        """
        data = self._fit.data
        copula = self.dependence if isinstance(self.dependence, Copula) else Copula()
        names = list(dict.fromkeys([*unit_names(data._first_cells, data.by), *self._judged]))
        if copula.correlation is not None:
            return pd.DataFrame(copula._matrix(names), index=names, columns=names)
        found = residual_correlation(self._fit, copula.on, self.seed or 0)
        average = (found.to_numpy().sum() - len(found)) / max(found.size - len(found), 1)
        matrix = found.reindex(index=names, columns=names, fill_value=average).to_numpy(copy=True)
        np.fill_diagonal(matrix, 1.0)
        return pd.DataFrame(nearest_correlation(matrix), index=names, columns=names)

    def _plan(self, rows: pd.DataFrame, **options: Any) -> dict[str, Cells]:
        """The fitted units of one period that no scenario replaces."""
        names = unit_names(rows, self._fit.data.by)
        found = {names[cells.positions[0]]: cells for cells in plan(self._fit, rows, **options)}
        return {name: cells for name, cells in found.items() if name not in self._judged}

    def _portfolio(self, groups: Mapping[str, Cells]) -> Portfolio:
        dependence = self.dependence
        if isinstance(dependence, Copula):
            dependence = replace(dependence, correlation=self.correlation)
        units: dict[Any, Compound] = {name: cells.annual() for name, cells in groups.items()}
        return Portfolio(units | self._judged, dependence, self.seed)

    def portfolio(self, period: Any = None) -> Portfolio:
        """The units' annual losses in a period, by default the last."""
        return self._portfolio(self._plan(self._fit.data._in_period(period)))

    def _draws(
        self,
        boot: Bootstrap,
        total: TotalDraws,
        rows: pd.DataFrame,
        var: float,
        change: Change | None = None,
        moved: bool = False,
    ) -> Draws:
        units = []
        for before in self._plan(rows, most_values=REPLICATE_VALUES, change=change).values():
            cells, base = (before.between()[3], before) if moved else (before, None)
            eta = draw_predictors(cells, boot._refits, boot.interval, base)
            units.append(cells.annual([values[:, 0] for values in eta], 0))
        return total([*units, *self._judged.values()], len(boot._refits) + 1, var)

    def capital(
        self, level: float = 0.999, confidence: float = 0.95, *, period: Any = None
    ) -> pd.DataFrame:
        """Firm-wide VaR and expected shortfall in every period, or in one.

        Returns `period`, `time`, `level`, `var` (with `lower` and `upper` from a bootstrap), `es`,
        `sum_of_var` and `diversification`, which is 1 − var / sum_of_var and can be negative.
        A copula on totals adds its Monte Carlo standard error, `se`.
        """
        (fit, boot), results = split_source(self.source), []
        for label in fit.data.periods if period is None else [period]:
            rows = fit.data._in_period(label)
            with single_threaded():
                portfolio = self._portfolio(self._plan(rows))
                found = portfolio._measures(level, True)
                apart = portfolio._alone(level).sum()
                row = {
                    "period": rows["period"].iloc[0],
                    "time": rows["time"].iloc[0],
                    "level": level,
                    "var": found.var,
                }
                if boot is not None:
                    boot._check(confidence, None)
                    ends = self._draws(
                        boot, TotalDraws.like(portfolio, level), rows, found.var
                    ).ends(confidence)
                    row |= {"lower": ends[0][0], "upper": ends[1][0]}
            row |= {
                "es": found.es,
                "sum_of_var": apart,
                "diversification": 1 - found.var / apart if apart else np.nan,
            }
            results.append(row | ({} if found.se is None else {"se": found.se}))
        return pd.DataFrame(results)

    def _effect(
        self, rows: pd.DataFrame, change: Change, level: float, confidence: float
    ) -> dict[str, Any]:
        boot = split_source(self.source)[1]
        before = self._plan(rows, change=change)
        versions = zip(*(cells.between() for cells in before.values()), strict=True)
        portfolios = [
            self._portfolio(dict(zip(before, version, strict=True))) for version in versions
        ]
        # One sample of the copula serves all four, so that its noise cancels in their differences.
        portfolios = [replace(p, _importance=portfolios[0]._shares(level)) for p in portfolios]
        values = np.array([[p.value_at_risk(level)] for p in portfolios])
        ends = np.full((2, 1), np.nan)
        if boot is not None:
            boot._check(confidence, None)
            total = TotalDraws.like(portfolios[0], level)
            start = self._draws(boot, total, rows, values[0, 0], change)
            end = self._draws(boot, total, rows, values[3, 0], change, moved=True)
            ends = np.array((end - start).ends(confidence))
        return channels(values, ends)

    def sensitivity(
        self,
        kris: Any = None,
        shift: Any = None,
        *,
        period: Any = None,
        level: float = 0.999,
        confidence: float = 0.95,
        material: float | None = None,
        material_share: float = 0.05,
    ) -> pd.DataFrame:
        """`sensitivity` of the firm-wide VaR to moving each KRI in every unit at once."""
        rows = self._fit.data._in_period(period)
        if not self._plan(rows):
            raise CovriskError("Every unit is a scenario, so no KRI moves the total.")
        identity = pd.DataFrame({"period": [rows["period"].iloc[0]]})
        with single_threaded():
            return kri_table(
                self._fit,
                rows,
                identity,
                kris,
                shift,
                lambda change: self._effect(rows, change, level, confidence),
                material,
                material_share,
            )

    def allocate(
        self,
        rule: str = "shortfall",
        *,
        by: By = None,
        level: float = 0.999,
        period: Any = None,
        scores: Mapping[Any, float] | None = None,
        per_point: float = 0.05,
        cap: float = 0.15,
    ) -> pd.DataFrame:
        """The firm-wide VaR of a period, by default the last, split among units or groups of them.

        Parameters
        ----------
        rule : {"shortfall", "euler", "var"}
            As for `Portfolio.allocate`.
        by : str or list of str, optional
            Some of the `by` columns, to sum over the others.
        scores : dict, optional
            A score for some rows' names; positive is riskier. Each point moves that row's capital
            by the share `per_point`, up to `cap` either way, in the column `adjustment`.

        Returns
        -------
        DataFrame
            The stand-alone `var` (summed within a group), `allocated`, `share` and `rule`; and
            with scores, `score`, `adjustment` and `adjusted`.
        """
        data = self._fit.data
        table = self.portfolio(period).allocate(level, rule)
        units = [*data._first_cells[data.by].itertuples(index=False, name=None), *self._scenarios]
        labels = {" / ".join(map(label_text, unit)): unit for unit in units}
        table = pd.DataFrame(
            [labels.get(name, ()) for name in table["unit"]], columns=data.by
        ).assign(
            period=data._in_period(period)["period"].iloc[0],
            basis=np.where(table["unit"].isin(self._judged), "scenario", "model"),
            **table.drop(columns="unit"),
        )
        keys = data.by if by is None else names_of(by)
        for name in keys:
            check_choice("by column", name, data.by)
        if keys != data.by:
            rules = {"var": "sum", "allocated": "sum", "share": "sum", "rule": "first"}
            table = table.groupby([*keys, "period"], sort=False).agg(rules).reset_index()
        return (
            table
            if scores is None
            else _adjusted(table, unit_names(table, keys), scores, per_point, cap)
        )


def _adjusted(
    table: pd.DataFrame, names: list[str], scores: Mapping[Any, float], per_point: float, cap: float
) -> pd.DataFrame:
    points = dict.fromkeys(map(fold, names), 0.0)
    for unit, score in scores.items():
        name = " / ".join(map(label_text, unit)) if isinstance(unit, tuple) else unit
        if fold(name) not in points:
            raise unknown("name among the scores:", name, names)
        points[fold(name)] = score
    found = np.array(list(points.values()), dtype=float)
    if not (0 <= cap <= 1 and per_point >= 0 and np.isfinite(found).all()):
        raise CovriskError("Scores must be numbers, per_point zero or more, and cap from 0 to 1.")
    adjustment = table["allocated"] * np.clip(per_point * found, -cap, cap)
    return table.assign(
        score=found, adjustment=adjustment, adjusted=table["allocated"] + adjustment
    )
