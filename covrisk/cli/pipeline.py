"""A configuration to result tables: one call for each analysis that it asks for."""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

import pandas as pd

import covrisk as cr
from covrisk.analysis.selection.thresholds import ThresholdChoice
from covrisk.cli import schema
from covrisk.cli.config import to_toml
from covrisk.cli.inputs import Files, model_of, severity_of
from covrisk.data.labels import plain, respell
from covrisk.errors import CovriskError, check_choice, warn
from covrisk.model.fit import fitted_of
from covrisk.parallel import Workers
from covrisk.report.results import Record

Tables = Iterator[tuple[str, pd.DataFrame]]


#: Tests whose rejection at 1% belongs among the warnings, by table and column.
_REJECTIONS = {
    ("goodness_of_fit", "ad_p"): (
        "The Anderson–Darling test rejects the severity. Try another threshold or family."
    ),
    ("dispersion", "p_value"): (
        "The counts vary more than the frequency allows. Try a negative binomial, or more terms."
    ),
    ("backtest_scores", "pit_p_value"): (
        "The backtest rejects the forecasts. A trend that has turned is the usual cause."
    ),
}


def _warn_of_rejections(tables: dict[str, pd.DataFrame]) -> None:
    for (name, column), message in _REJECTIONS.items():
        if name in tables and tables[name][column][0] <= 0.01:
            warn(f"{message} (p = {tables[name][column][0]:.2g})")


def _stacked(column: str, tables: dict[str, pd.DataFrame], place: int = 0) -> pd.DataFrame:
    """Tables one above another, with a column that names each."""
    for name, table in tables.items():
        table.insert(place, column, name, allow_duplicates=True)
    return pd.concat(tables.values(), ignore_index=True)


@dataclass(frozen=True)
class Run:
    """One run. `choice` is the threshold's evidence, if that has been worked out already."""

    config: schema.Config
    files: Files
    data: cr.LossData
    workers: Workers
    say: Callable[[str], None]
    choice: ThresholdChoice | None = None

    @cached_property
    def fit(self) -> cr.LossFit:
        """The main fit."""
        return model_of(self.config).fit(self.data)

    @cached_property
    def _source(self) -> Any:
        settings = self.config.bootstrap
        if not settings.replicates:
            return self.fit
        return cr.bootstrap(
            self.fit, seed=self.config.seed, **settings.given("confidence"), **vars(self.workers)
        )

    @property
    def _level(self) -> float:
        """Analyses that take one level take the highest."""
        return max(self.config.capital.level)

    @property
    def _risk(self) -> dict[str, Any]:
        return {"level": self._level, "confidence": self.config.bootstrap.confidence}

    @property
    def _spread(self) -> dict[str, Any]:
        return {
            "seed": self.config.seed,
            "n_jobs": self.workers.n_jobs,
            "scheduler": self.workers.scheduler,
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every result, by the name of its file."""
        steps = {
            "Fitting": self._model,
            "Capital and its intervals": self._capital,
            "KRIs": self._kris,
            "The firm-wide figure": self._firm,
            "Diagnostics": self._diagnostics,
            "Comparisons": self._comparisons,
        }
        found: dict[str, pd.DataFrame] = {}
        for label, step in steps.items():
            self.say(label)
            found |= dict(step())
        _warn_of_rejections(found)
        return found

    def record(self) -> Record:
        """What it takes to repeat the run."""
        versions = {
            name: version(name) for name in ("covrisk", "numpy", "scipy", "pandas", "formulaic")
        }
        settings, source = self.config.bootstrap, self._source
        refits = repr(source).strip("<>") if isinstance(source, cr.Bootstrap) else "No bootstrap"
        return Record(
            to_toml(self.config),
            self.config.seed,
            {"Python": platform.python_version(), **versions},
            self.files.hashes,
            refits,
            settings.confidence,
            self.config.portfolio.dependence,
            self.choice.reason if self.choice else "",
        )

    def _model(self) -> Tables:
        fit = self.fit
        halves = {"frequency": fit.frequency, "severity": fit.severity}
        yield (
            "coefficients",
            _stacked("half", {name: half.coefficients for name, half in halves.items()}),
        )
        yield "terms", _stacked("half", {name: half.terms for name, half in halves.items()})
        yield "effects", cr.partial_effects(fit, self.config.bootstrap.confidence)
        yield "data_account", fit.account.table()
        yield "left_out", fit.account.rows()
        yield "summary_statistics", cr.describe(self.data)
        if self.data.by:
            yield "count_matrix", cr.count_matrix(self.data).rename(columns=str).reset_index()

    def _capital(self) -> Tables:
        config, source = self.config, self._source
        confidence = {"confidence": config.bootstrap.confidence} if source is not self.fit else {}
        seed = {"seed": config.seed} if source is self.fit else {}
        arguments = config.capital.given("at") | confidence | seed
        other_rows = config.capital.at and self.files.read(config.capital.at)
        if other_rows is not None:
            yield "capital_at", source.capital(at=other_rows, **arguments)
        yield "capital", source.capital(**arguments)
        yield "parameters", source.parameters(**confidence)
        if config.rce:
            yield (
                "rce",
                cr.reduced_bias(self.fit, self._level, seed=config.seed, **config.rce.given()),
            )
        if config.unseen:
            yield (
                "unseen",
                cr.unseen_losses(
                    self.fit,
                    by=self.data.by,
                    confidence=config.bootstrap.confidence,
                    **config.unseen.given(),
                ),
            )

    def _sensitivity_arguments(self, section: schema.Sensitivity) -> dict[str, Any]:
        shifts = (
            dict.fromkeys(section.kris or fitted_of(self.fit).kris, section.shift) | section.shifts
        )
        kris = {name: cr.Shift(**shift.given()) for name, shift in shifts.items()}
        return section.given("shift", "shifts") | {"kris": kris} | self._risk

    def _kris(self) -> Tables:
        config, source, level = self.config, self._source, self._level
        if config.sensitivity:
            yield (
                "sensitivity",
                cr.sensitivity(source, **self._sensitivity_arguments(config.sensitivity)),
            )
        stresses = {
            s.name: cr.stress(
                source,
                {k: cr.Shift(**v.given()) for k, v in s.shifts.items()},
                period=s.period,
                **self._risk,
            )
            for s in config.stress
        }
        if len(stresses) < len(config.stress):
            raise CovriskError("Two stresses have the same name. Rename one.")
        if stresses:
            yield "stress", _stacked("stress", stresses)
        if config.response:
            yield (
                "response",
                pd.concat(
                    [cr.response_curve(source, **s.given(), **self._risk) for s in config.response]
                ),
            )
        if config.reverse:
            yield (
                "reverse_stress",
                pd.concat(
                    [cr.reverse_stress(source, level=level, **s.given()) for s in config.reverse]
                ),
            )
        if config.attribution:
            yield "attribution", cr.attribution(source, level=level, **config.attribution.given())
        if config.screening:
            yield "screening", cr.screen_kris(source, **config.screening.given())

    def _scenarios(self) -> pd.DataFrame | None:
        """A scenario in the user's file replaces a scaled one for the same unit."""
        section, by, tables = self.config.portfolio, self.data.by, []
        if section.scenarios:
            tables.append(
                respell(
                    self.files.read(section.scenarios),
                    [*by, "typical", "worst", "frequency"],
                    "the scenarios",
                )
            )
        if section.pivot_below:
            scaled = cr.pivot_scenarios(self.data, section.pivot_below)
            given = cr.Firm(self.fit, scenarios=tables[0])._scenarios if tables else {}
            tables.append(
                scaled[
                    [unit not in given for unit in scaled[by].itertuples(index=False, name=None)]
                ]
            )
        return pd.concat(tables, ignore_index=True) if tables else None

    def _firm(self) -> Tables:
        config, section, scenarios = self.config, self.config.portfolio, self._scenarios()
        dependence: Any = section.dependence
        if dependence in ("gaussian", "t"):
            if dependence == "gaussian" and section.df is not None:
                raise CovriskError('In [portfolio], df needs dependence = "t".')
            df = None if dependence == "gaussian" else 4.0 if section.df is None else section.df
            dependence = cr.Copula(section.correlation, df, section.on or "totals")
        elif (section.correlation, section.df, section.on) != (None, None, None):
            raise CovriskError(
                'In [portfolio], correlation, df and on need dependence = "gaussian" or "t".'
            )
        firm = cr.Firm(self._source, dependence, scenarios, config.seed)
        yield (
            "firm",
            firm.capital(
                period=None if section.every_period else self.data.periods[-1], **self._risk
            ),
        )
        if scenarios is not None:
            yield "scenarios", scenarios
        if isinstance(dependence, cr.Copula):
            yield "correlation", firm.correlation.rename_axis("unit").reset_index()
        if config.sensitivity:
            yield (
                "firm_sensitivity",
                firm.sensitivity(**self._sensitivity_arguments(config.sensitivity)),
            )
        if section.allocation or section.scores:
            rule = section.allocation or "shortfall"
            scores = {
                k: v for k, v in section.given().items() if k in ("scores", "per_point", "cap")
            }
            yield (
                "allocation",
                firm.allocate(rule, by=self.data.by[:1], level=self._level, **scores),
            )
            if len(self.data.by) > 1:
                yield "allocation_by_unit", firm.allocate(rule, level=self._level)
        if config.basel:
            income = respell(
                self.files.read(config.basel.gross_income), ["year"], "the gross income"
            ).set_index("year")
            charges = {"Basic indicator": cr.basic_indicator(income)}
            charges |= (
                {"Standardised": cr.standardised_charge(income)} if income.shape[1] > 1 else {}
            )
            yield "basel", pd.DataFrame(charges.items(), columns=["approach", "charge"])

    def _diagnostics(self) -> Tables:
        """A check that these data cannot support is a warning, and does not stop the run."""
        section = self.config.diagnostics
        fit = self.fit
        by = self.data.by
        tests = {"replicates": section.replicates, **self._spread}
        checks: dict[str, tuple[Any, Callable[[], pd.DataFrame]]] = {
            "residuals": (True, lambda: plain(cr.residuals(fit).rename_axis("row").reset_index())),
            "qq": (True, lambda: cr.qq_table(fit, scale="exponential")),
            "qq_by_unit": (True, lambda: cr.qq_table(fit, by)),
            "qq_counts": (True, lambda: cr.qq_table(fit.frequency, seed=self.config.seed)),
            "goodness_of_fit": (section.replicates, lambda: cr.goodness_of_fit(fit, **tests)),
            "dispersion": (
                section.replicates,
                lambda: cr.dispersion(fit, section.replicates, self.config.seed),
            ),
            "influence": (
                section.influence,
                lambda: cr.influence(fit, section.influence, level=self._level),
            ),
            "mean_excess": (section.thresholds, lambda: cr.mean_excess(self.data)),
            "thresholds": (
                section.thresholds,
                lambda: (
                    (
                        self.choice or cr.recommend_threshold(self.data, seed=self.config.seed)
                    ).evidence
                ),
            ),
            "treatments": (
                section.treatments,
                lambda: cr.compare_treatments(fit, self._level, **tests),
            ),
            "cross_check": (section.cross_check, lambda: cr.cross_check(fit)),
        }
        for name, (wanted, check) in checks.items():
            try:
                if wanted:
                    yield name, check()
            except CovriskError as error:
                warn(f"The check {name!r} could not be made. {error}")

    def _comparisons(self) -> Tables:
        config, model = self.config, self.fit.model
        if config.backtest:
            for name, table in vars(
                cr.backtest(self.fit, **config.backtest.given(), **self._spread)
            ).items():
                yield f"backtest_{name}", table
        if search := config.df_search:
            if search.parameter in (None, "mean"):
                base = replace(model, frequency=replace(model.frequency, formula=search.formula))
            else:
                check_choice("parameter", search.parameter, model.severity.family.links)
                base = replace(
                    model,
                    severity=model.severity.replace(**{str(search.parameter): search.formula}),
                )
            yield "df_search", cr.search_df(base, self.data, **search.given("formula"))
        if config.alternative:
            yield "comparison", self._alternatives()

    def _alternatives(self) -> pd.DataFrame:
        """AIC of every model, and its likelihood ratio to the main one if they are nested."""
        fits, p_values, model = {"main": self.fit}, {}, self.fit.model
        for other in self.config.alternative:
            if other.name in fits:
                raise CovriskError(f"More than one model is named {other.name!r}. Rename one.")
            frequency = (
                cr.Frequency(**other.frequency.given()) if other.frequency else model.frequency
            )
            severity = severity_of(other.severity) if other.severity else model.severity
            if other.severity and other.severity.threshold is None:
                severity = severity.replace(threshold=model.severity.threshold)
            fits[other.name] = cr.LossModel(frequency, severity).fit(self.data)
            with suppress(CovriskError):
                p_values[other.name] = cr.likelihood_ratio(self.fit, fits[other.name])["p_value"][0]
        table = cr.compare(fits)
        return table.assign(p_value=table["model"].map(p_values))
