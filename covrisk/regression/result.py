"""What every fitted regression reports."""

import html
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from covrisk.arrays import Array
from covrisk.errors import warn
from covrisk.regression.binding import Regression, warn_outside
from covrisk.regression.inference import ChiSquareMix, wald_test
from covrisk.regression.problem import Rows
from covrisk.regression.solver import Solution, Status
from covrisk.tables.columns import as_rows


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit:
    """A fitted regression.

    Attributes
    ----------
    data : DataFrame
        The rows that were fitted.
    left_out : dict
        The number of other rows, by reason.
    warnings : tuple of str
        Every warning that fitting gave.
    """

    _regression: Regression
    _solution: Solution
    data: pd.DataFrame
    left_out: dict[str, int]
    warnings: tuple[str, ...]

    def _announced(self, left_out: dict[str, int], notes: list[str]) -> Self:
        """The fit with its account of the rows, once its warnings have been given."""
        fit = replace(self, left_out=left_out, warnings=(*notes, *self.warnings))
        for message in fit.warnings:
            warn(message)
        return fit

    @property
    def status(self) -> str:
        """ "converged", "boundary", "no maximum" or "failed"; `warnings` says where and why."""
        return Status(int(self._solution.status)).name.lower().replace("_", " ")

    @property
    def converged(self) -> bool:
        """Whether the fit is a maximum inside the parameters' range."""
        return self.status == "converged"

    @property
    def n(self) -> int:
        """The number of observations fitted."""
        return int(self._regression.y.size)

    @property
    def loglik(self) -> float:
        """The log-likelihood, without the penalty and in the data's own units."""
        return float(self._solution.loglik)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom."""
        return self._estimated

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting effective degrees of freedom."""
        return -2 * self.loglik + 2 * self._estimated

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting effective degrees of freedom."""
        return -2 * self.loglik + float(np.log(self.n)) * self._estimated

    @property
    def _estimated(self) -> float:
        return float(self._column_edf.sum())

    @property
    def _variables(self) -> tuple[str, ...]:
        return tuple(self._regression.columns)

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return self._regression.ranges

    @cached_property
    def _ridge(self) -> Array:
        return self._regression.problem.ridge(self._solution.strengths)

    @cached_property
    def _column_edf(self) -> Array:
        return np.clip(1 - self._ridge * (self._solution.root**2).sum(axis=1), 0.0, 1.0)

    @cached_property
    def _to_raw(self) -> Array:
        return linalg.block_diag(*(design.to_raw for design in self._regression.designs.values()))

    @cached_property
    def _names(self) -> pd.MultiIndex:
        names = [
            (key, name) for key, design in self._regression.designs.items() for name in design.names
        ]
        return pd.MultiIndex.from_tuples(names, names=["parameter", "coefficient"])

    @property
    def covariance(self) -> pd.DataFrame:
        """The coefficients' covariance; with penalties, the Bayesian one."""
        root = self._to_raw @ self._solution.root
        return pd.DataFrame(root @ root.T, index=self._names, columns=self._names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """`estimate`, `se`, `z` and `p_value` on the link scale, by parameter and coefficient."""
        estimate = self._to_raw @ self._solution.coef
        se = np.linalg.norm(self._to_raw @ self._solution.root, axis=1)
        z = estimate / se
        table = {"estimate": estimate, "se": se, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        return pd.DataFrame(table, index=self._names).reset_index()

    @property
    def terms(self) -> pd.DataFrame:
        """Each term's `edf`, and the test that it is not needed: `statistic`, `df`, `p_value`."""
        rows = []
        for parameter, term, columns in self._regression.terms():
            if term.variables:
                test = self._test(columns)
                edf, df = self._column_edf[columns].sum(), test.weights.sum()
                rows.append((parameter, term.name, edf, test.statistic, df, test.p_value))
        return pd.DataFrame(
            rows, columns=["parameter", "term", "edf", "statistic", "df", "p_value"]
        )

    def _test(self, columns: Array) -> ChiSquareMix:
        # Standardised columns mix terms, so the hypothesis is about the named coefficients.
        # Their units do not matter, and evening them out keeps the test well conditioned.
        raw = self._to_raw / np.linalg.norm(self._to_raw, axis=1, keepdims=True)
        solution = self._solution
        penalties = self._regression.problem.penalties
        return wald_test(raw @ solution.coef, raw @ solution.root, self._ridge, penalties, columns)

    def _test_variable(self, name: str) -> ChiSquareMix:
        """The joint test of every term that reads a column."""
        places = [
            columns for _, term, columns in self._regression.terms() if name in term.variables
        ]
        return self._test(np.concatenate([np.empty(0, dtype=int), *places]))

    def _rows(self, frame: pd.DataFrame) -> Rows:
        return self._regression.rows(frame)

    def _parameters(self, eta: list[Array]) -> dict[str, Array]:
        return self._regression.linked.parameters(eta)

    def _design_at(self, rows: Any) -> tuple[pd.DataFrame, Rows]:
        frame = self.data if rows is None else as_rows(rows)
        design = self._rows(frame)
        warn_outside(frame, self._ranges)
        return frame, design

    def predict(self, rows: Any = None, *, standard_errors: bool = False) -> pd.DataFrame:
        """The parameters at `rows`, a column each.

        Parameters
        ----------
        rows : DataFrame or dict, optional
            By default, the rows that were fitted.
        standard_errors : bool
            Add `se_<parameter>`, the standard error of each predictor on its link scale.
        """
        frame, design = self._design_at(rows)
        parameters = self._parameters(design.eta(self._solution.coef))
        table = dict(self._regression.linked.family._reported(parameters))
        if standard_errors:
            for name, x, block in zip(parameters, design.matrices, design.blocks, strict=True):
                table[f"se_{name}"] = np.linalg.norm(x @ self._solution.root[block], axis=1)
        return pd.DataFrame(table, index=frame.index)

    def _heading(self) -> str:
        return self._regression.linked.family.name

    def summary(self) -> Summary:
        """The model, its fit, its coefficients and term tests, and every warning."""
        regression = self._regression
        lines = [self._heading()]
        for name, link in regression.linked.links.items():
            left = name if link.shift is None else f"{link.name}({name})"
            lines.append(f"  {left} ~ {regression.designs[name].formula.text}")
        lines.append(
            f"  n {self.n:,}   log-likelihood {self.loglik:,.2f}   edf {self.edf:.2f}   "
            f"AIC {self.aic:,.2f}   status: {self.status}"
        )
        lines += [f"  Left out, {reason}: {count:,}" for reason, count in self.left_out.items()]
        shown = np.zeros(len(self._names), dtype=bool)
        for _, term, columns in regression.terms():
            shown[columns] = not term.basis and term.penalised.start == term.penalised.stop
        for table in (self.coefficients[shown], self.terms):
            if len(table):
                lines += ["", table.to_string(index=False, float_format="{:.4g}".format)]
        notes = [
            f"Note: {term.name}: {term.note}." for _, term, _ in regression.terms() if term.note
        ]
        notes += [f"Warning: {message}" for message in self.warnings]
        return Summary("\n".join([*lines, *([""] if notes else []), *notes]))

    def __repr__(self) -> str:
        return f"<{self._heading()}: n={self.n:,}, loglik={self.loglik:,.2f}, {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
