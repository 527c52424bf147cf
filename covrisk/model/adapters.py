"""Count models fitted by statsmodels or pyGAM, as the frequency of a `LossModel`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import Array
from covrisk.data.labels import plain
from covrisk.distributions.counts import Counts, NegativeBinomial
from covrisk.errors import CovriskError, listing
from covrisk.regression.frequency import log_exposure
from covrisk.regression.inference import ChiSquareMix, wald_test
from covrisk.regression.problem import Rows
from covrisk.regression.result import Summary
from covrisk.regression.solver import Solution, Status
from covrisk.tables.columns import as_rows, read_columns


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

    result: Any
    columns: Sequence[str] = ()

    def _adapt(self, cells: pd.DataFrame, exposure: str | None) -> "ExternalFrequencyFit":
        package = type(self.result).__module__.partition(".")[0]
        if package not in ("statsmodels", "pygam"):
            raise CovriskError(
                "The frequency must be a covrisk Frequency, not yet fitted, or a fitted "
                f"statsmodels or pyGAM count model; got {type(self.result).__name__}."
            )
        read = _from_statsmodels if package == "statsmodels" else _from_pygam
        design, coef, covariance, size, reads, loglik = read(self, cells)
        values, vectors = np.linalg.eigh(covariance)
        if not np.isfinite(values).all() or not np.isfinite(coef).all():
            raise CovriskError(
                "The external count model has no finite coefficients and covariance. Refit it."
            )
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        none = np.zeros(0)
        solution = Solution(
            coef, none, root, np.array(loglik), np.array(Status.CONVERGED), none, none
        )
        numeric = [name for name in reads if cells[name].dtype.kind in "if"]
        ranges = {name: (float(cells[name].min()), float(cells[name].max())) for name in numeric}
        details = getattr(self.result, "mle_retvals", None) or {}
        converged = bool(details.get("converged", getattr(self.result, "converged", True)))
        return ExternalFrequencyFit(
            self, exposure, converged, design, solution, size, reads, ranges
        )


def _patsy_design(spec: Any, frame: pd.DataFrame) -> Array:
    if hasattr(spec, "get_model_matrix"):
        return np.asarray(spec.get_model_matrix(plain(frame)))
    from patsy import build_design_matrices

    return np.asarray(build_design_matrices([spec], plain(frame), NA_action="raise")[0])


def _from_statsmodels(source: ExternalFrequency, cells: pd.DataFrame) -> tuple[Any, ...]:
    result = source.result
    model = getattr(source.result, "model", None)
    data = getattr(model, "data", None)
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    family: Any = getattr(model, "family", model)
    kind = type(family).__name__
    link = type(getattr(family, "link", None)).__name__.lower()
    linked = link == "log" or family is model
    if (
        spec is None
        or model is None
        or not linked
        or kind not in ("Poisson", "NegativeBinomial")
        or getattr(model, "loglike_method", "nb2") != "nb2"
        or hasattr(model, "smoother")
    ):
        raise CovriskError(
            "A statsmodels frequency must be a Poisson or negative binomial (NB2) GLM or count "
            "model with a log link, fitted from a formula: smf.glm('count ~ line', ...).fit()."
        )
    width, params = model.exog.shape[1], np.asarray(result.params)
    alpha = 0.0 if kind == "Poisson" else float(params[-1] if params.size > width else family.alpha)
    words = [pd.Series(name).str.findall(r"\w+")[0] for name in model.exog_names[:width]]
    reads = {
        n: np.flatnonzero(
            [
                n in found or f"'{n}'" in str(raw) or f'"{n}"' in str(raw)
                for found, raw in zip(words, model.exog_names, strict=False)
            ]
        )
        for n in cells.columns
    }
    covariance = np.asarray(result.cov_params())[:width, :width]
    reads = {name: columns for name, columns in reads.items() if columns.size}
    return (
        partial(_patsy_design, spec),
        params[:width],
        covariance,
        1 / alpha if alpha > 0 else np.inf,
        reads,
        result.llf,
    )


def features(frame: pd.DataFrame, columns: Sequence[str]) -> Array:
    """Columns as the matrix of numbers that pyGAM takes."""
    chosen = (frame[name] for name in columns)
    return np.column_stack(
        [c.cat.codes if isinstance(c.dtype, pd.CategoricalDtype) else c for c in chosen]
    ).astype(float)


def _pygam_design(gam: Any, columns: Sequence[str], frame: pd.DataFrame) -> Array:
    return gam.terms.build_columns(features(frame, columns)).toarray()


def _from_pygam(source: ExternalFrequency, cells: pd.DataFrame) -> tuple[Any, ...]:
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
    reads: dict[str, Any] = {name: np.zeros(0, dtype=int) for name in columns}
    statistics = gam.statistics_
    return (
        partial(_pygam_design, gam, columns),
        gam.coef_,
        statistics["cov"],
        np.inf,
        reads,
        statistics["loglikelihood"],
    )


@dataclass(frozen=True, eq=False)
class ExternalFrequencyFit:
    """An external count model, behind the part of `FrequencyFit` that a `LossModel` uses."""

    model: ExternalFrequency
    exposure: str | None
    converged: bool
    _design: Callable[[pd.DataFrame], Array]
    _solution: Solution
    _size: float
    _reads: dict[str, Array]
    _ranges: dict[str, tuple[float, float]]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the other package reported."""
        return () if self.converged else ("The external count model did not converge.",)

    @property
    def loglik(self) -> float:
        """The log-likelihood that the other package reported."""
        return float(self._solution.loglik)

    @property
    def _variables(self) -> tuple[str, ...]:
        return tuple(self._reads)

    def _rows(self, frame: pd.DataFrame) -> Rows:
        read_columns(frame, self._variables)
        try:
            matrix = self._design(frame)
        except Exception as error:
            raise CovriskError(
                f"The external count model cannot predict these rows: {error}"
            ) from None
        return Rows([matrix], [log_exposure(frame, self.exposure)])

    def _parameters(self, eta: list[Array]) -> dict[str, Any]:
        return {"mean": np.exp(eta[0]), "size": self._size}

    def _test_variable(self, name: str) -> ChiSquareMix:
        columns = self._reads.get(name, np.zeros(0, dtype=int))
        if name in self._reads and not columns.size:
            return ChiSquareMix(np.nan, np.ones(1))  # pyGAM's penalties give no valid Wald test
        coef = self._solution.coef
        return wald_test(coef, self._solution.root, np.zeros(coef.size), [], columns)

    def predict(self, rows: Any) -> pd.DataFrame:
        """The `mean` per period and the `size` at `rows`."""
        frame = as_rows(rows)
        return pd.DataFrame(
            self._parameters(self._rows(frame).eta(self._solution.coef)), index=frame.index
        )

    def distribution(self, rows: Any) -> Counts:
        """The distribution of one period's count at each of `rows`."""
        return NegativeBinomial(self.predict(rows)["mean"], self._size)

    def summary(self) -> Summary:
        """What the model is; its own package has the details."""
        name = type(self.model.result).__name__
        return Summary(
            f"Frequency, fitted elsewhere ({name}), on {listing(self._variables) or 'a constant'}"
        )
