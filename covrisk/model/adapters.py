"""Count models fitted by statsmodels or pyGAM, as the frequency of a `LossModel`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from covrisk.arrays import Array, Values
from covrisk.data.labels import plain
from covrisk.data.panel import Panel
from covrisk.distributions.counts import Counts, NegativeBinomial
from covrisk.errors import CovriskError, listing
from covrisk.regression.counts import CountEstimate, log_exposure
from covrisk.regression.inference import ChiSquareMix, wald_test
from covrisk.regression.problem import Rows
from covrisk.regression.result import Summary
from covrisk.regression.solver import Solution, Status
from covrisk.tables.columns import RowsLike, as_rows, read_columns


class StatsmodelsResult(Protocol):
    """A fitted statsmodels model."""

    params: object


@dataclass(frozen=True, eq=False)
class ExternalFrequency:
    """A count model with a log link that was fitted elsewhere, to the losses above the threshold.

    A statsmodels result can be given to `LossModel` as it is; a pyGAM model needs this wrapper.

    Parameters
    ----------
    result : fitted model
        A statsmodels Poisson or negative binomial fit made from a formula, or a `PoissonGAM`.
    columns : list of str
        For pyGAM, the columns of `LossData.cells` that were its features, in order. Labels
        stand for their position among the column's categories.
    """

    result: Any  # neither package has types
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class _Reading:
    """What was read from the other package's fit. `reads` gives each column's coefficients."""

    design: Callable[[pd.DataFrame], Array]
    coef: Array
    covariance: Array
    size: float
    reads: dict[str, Array]
    loglik: float


def _patsy_design(spec: Any, frame: pd.DataFrame) -> Array:
    if hasattr(spec, "get_model_matrix"):
        return np.asarray(spec.get_model_matrix(plain(frame)))
    from patsy import build_design_matrices

    return np.asarray(build_design_matrices([spec], plain(frame), NA_action="raise")[0])


def _from_statsmodels(source: ExternalFrequency, cells: pd.DataFrame) -> _Reading:
    result = source.result
    model = getattr(result, "model", None)
    data = getattr(model, "data", None)
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    family = getattr(model, "family", model)
    kind = type(family).__name__
    link = type(getattr(family, "link", None)).__name__.lower()
    if (
        spec is None
        or model is None
        or not (link == "log" or family is model)
        or kind not in ("Poisson", "NegativeBinomial")
        or getattr(model, "loglike_method", "nb2") != "nb2"
        or hasattr(model, "smoother")
    ):
        raise CovriskError(
            "A statsmodels frequency must be a Poisson or negative binomial (NB2) GLM or count "
            "model with a log link, fitted from a formula: smf.glm('count ~ line', ...).fit()."
        )
    width, params = model.exog.shape[1], np.asarray(result.params)
    alpha = 0.0
    if kind != "Poisson":
        alpha = float(params[-1] if params.size > width else model.family.alpha)

    def mentions(term: str, name: str) -> bool:
        return name in re.findall(r"\w+", term) or f"'{name}'" in term or f'"{name}"' in term

    terms = model.exog_names[:width]
    reads = {
        name: np.flatnonzero([mentions(term, name) for term in terms]) for name in cells.columns
    }
    return _Reading(
        partial(_patsy_design, spec),
        params[:width],
        np.asarray(result.cov_params())[:width, :width],
        1 / alpha if alpha > 0 else np.inf,
        {name: columns for name, columns in reads.items() if columns.size},
        result.llf,
    )


def _pygam_design(source: ExternalFrequency, frame: pd.DataFrame) -> Array:
    chosen = (frame[name] for name in source.columns)
    features = [c.cat.codes if isinstance(c.dtype, pd.CategoricalDtype) else c for c in chosen]
    return source.result.terms.build_columns(np.column_stack(features).astype(float)).toarray()


def _from_pygam(source: ExternalFrequency, cells: pd.DataFrame) -> _Reading:
    gam, columns = source.result, list(source.columns)
    if (
        type(gam).__name__ != "PoissonGAM"
        or not hasattr(gam, "coef_")
        or gam.statistics_["m_features"] != len(columns)
    ):
        raise CovriskError(
            "A pyGAM frequency must be a fitted PoissonGAM, with the names of its features: "
            'ExternalFrequency(gam, columns=["line", "time"]).'
        )
    read_columns(cells, columns)
    return _Reading(
        partial(_pygam_design, source),
        gam.coef_,
        gam.statistics_["cov"],
        np.inf,
        {name: np.zeros(0, dtype=int) for name in columns},
        gam.statistics_["loglikelihood"],
    )


@dataclass(frozen=True, eq=False)
class ExternalEstimate:
    """An external count model, behind the part of `CountEstimate` that a `LossModel` uses."""

    model: ExternalFrequency
    exposure: str | None
    converged: bool
    reading: _Reading
    solution: Solution
    ranges: dict[str, tuple[float, float]]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the other package reported."""
        return () if self.converged else ("The external count model did not converge.",)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(self.reading.reads)

    def rows(self, frame: pd.DataFrame) -> Rows:
        """The design at any rows."""
        read_columns(frame, self.variables)
        try:
            matrix = self.reading.design(frame)
        except Exception as error:
            raise CovriskError(
                f"The external count model cannot predict these rows: {error}"
            ) from None
        return Rows([matrix], [log_exposure(frame, self.exposure)])

    def parameters(self, eta: list[Array]) -> dict[str, Values]:
        """The mean and the size, from the predictor."""
        return {"mean": np.exp(eta[0]), "size": self.reading.size}

    def test_variable(self, name: str) -> ChiSquareMix:
        """The joint test of every term that reads a column."""
        columns = self.reading.reads.get(name, np.zeros(0, dtype=int))
        if name in self.reading.reads and not columns.size:
            return ChiSquareMix(np.nan, np.ones(1))  # pyGAM's penalties give no valid Wald test
        coef = self.solution.coef
        return wald_test(coef, self.solution.root, np.zeros(coef.size), [], columns)

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The `mean` per period and the `size`."""
        eta = self.rows(frame).eta(self.solution.coef)
        return pd.DataFrame(self.parameters(eta), index=frame.index)


CountModel = CountEstimate | ExternalEstimate


def adapt(source: ExternalFrequency, data: Panel, counts: Array) -> ExternalEstimate:
    """Take in a count model that was fitted elsewhere to these `counts`."""
    package, cells = type(source.result).__module__.partition(".")[0], data.cells
    if package not in ("statsmodels", "pygam"):
        raise CovriskError(
            "The frequency must be a covrisk Frequency, not yet fitted, or a fitted "
            f"statsmodels or pyGAM count model; got {type(source.result).__name__}."
        )
    reading = (_from_statsmodels if package == "statsmodels" else _from_pygam)(source, cells)
    values, vectors = np.linalg.eigh(reading.covariance)
    if not np.isfinite(values).all() or not np.isfinite(reading.coef).all():
        raise CovriskError(
            "The external count model has no finite coefficients and covariance. Refit it."
        )
    root, none = vectors * np.sqrt(np.maximum(values, 0.0)), np.zeros(0)
    status = np.array(Status.CONVERGED)
    solution = Solution(reading.coef, none, root, np.array(reading.loglik), status, none, none)
    numeric = [name for name in reading.reads if cells[name].dtype.kind in "if"]
    ranges = {name: (float(cells[name].min()), float(cells[name].max())) for name in numeric}
    details = getattr(source.result, "mle_retvals", None) or {}
    converged = bool(details.get("converged", getattr(source.result, "converged", True)))
    estimate = ExternalEstimate(source, data.exposure, converged, reading, solution, ranges)
    _check_scale(estimate.predict(cells)["mean"].to_numpy() @ data.observed, counts.sum())
    return estimate


def _check_scale(expected: Values, observed: int) -> None:
    if abs(expected - observed) > 0.05 * observed + 3 * np.sqrt(observed):
        raise CovriskError(
            f"The external count model expects {expected:,.0f} losses in the window, but "
            f"{observed:,} lie above the threshold. Fit it to those, per period of the data, and "
            f"with the same exposure: see LossData.counts()."
        )


class ExternalFrequencyFit:
    """An external count model as a `LossFit` shows it."""

    def __init__(self, estimate: ExternalEstimate) -> None:
        self._estimate = estimate
        self.model, self.exposure = estimate.model, estimate.exposure
        self.converged, self.warnings = estimate.converged, estimate.warnings
        self.loglik = float(estimate.solution.loglik)

    def predict(self, rows: RowsLike) -> pd.DataFrame:
        """The `mean` per period and the `size` at `rows`."""
        return self._estimate.predict(as_rows(rows))

    def distribution(self, rows: RowsLike) -> Counts:
        """The distribution of one period's count at each of `rows`."""
        return NegativeBinomial(self.predict(rows)["mean"].to_numpy(), self._estimate.reading.size)

    def summary(self) -> Summary:
        """What the model is; its own package has the details."""
        name, read = type(self.model.result).__name__, listing(self._estimate.variables)
        return Summary(f"Frequency, fitted elsewhere ({name}), on {read or 'a constant'}")
