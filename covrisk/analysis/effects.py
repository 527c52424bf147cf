"""The effect of each covariate on each predictor, with the others held fixed."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from covrisk.data.labels import plain
from covrisk.errors import CovriskError, check_probability
from covrisk.formula.context import Labels
from covrisk.model.fit import LossFit
from covrisk.regression.result import RegressionFit

_POINTS = 50
_COLUMNS = ["parameter", "variable", "given", "value", "effect", "lower", "upper"]


def partial_effects(fit: Any, confidence: float = 0.95) -> pd.DataFrame:
    """Each covariate's effect on the link scale, about its average, with a pointwise band.

    Returns `parameter`, `variable`, `value`, `effect`, `lower` and `upper`. A variable that
    interacts with a factor has one curve for each level, named in `given`. Other covariates are
    held at a typical row's values.
    """
    z = special.ndtri((1 + check_probability("confidence", confidence)) / 2)
    if not isinstance(fit, LossFit | RegressionFit):
        raise CovriskError(f"Give a fitted model; got {type(fit).__name__}.")
    halves = [fit.frequency, fit.severity] if isinstance(fit, LossFit) else [fit]
    curves = [
        curve for half in halves if isinstance(half, RegressionFit) for curve in _curves(half, z)
    ]
    return pd.concat(curves, ignore_index=True) if curves else pd.DataFrame(columns=_COLUMNS)


def _curves(fit: RegressionFit, z: float) -> list[pd.DataFrame]:
    regression = fit._regression
    data = plain(fit.data[list(fit._variables)])
    curves = []
    labelled = {
        name
        for name in fit._variables
        if name not in fit._ranges and data[name].nunique() <= _POINTS
    }
    labelled |= {name for name, values in regression.columns.items() if isinstance(values, Labels)}
    for position, (parameter, design) in enumerate(regression.designs.items()):
        for name in dict.fromkeys(name for term in design.terms for name in term.variables):
            partners = [
                v for t in design.terms if name in t.variables for v in t.variables if v in labelled
            ]
            partner = next((v for v in partners if v != name and name not in labelled), None)
            others = [v for v in partners if v != name and v in labelled]
            for level, rows in data.groupby(partner) if partner else [(None, data)]:
                if name in labelled and others:
                    # Not every combination exists, so each level keeps its own first companions.
                    grid = _typical(
                        rows,
                        labelled,
                        rows.drop_duplicates(name).sort_values(name)[
                            [name, *dict.fromkeys(others)]
                        ],
                    )
                else:
                    ends = (
                        None
                        if name in labelled
                        else np.linspace(rows[name].min(), rows[name].max(), _POINTS)
                    )
                    grid = _typical(
                        rows,
                        labelled,
                        pd.DataFrame(
                            {name: np.sort(rows[name].unique()) if ends is None else ends}
                        ),
                    )
                matrix = regression.rows(grid).matrices[position]
                block = regression.problem.rows.blocks[position]
                contrast = matrix - matrix.mean(axis=0)
                effect = contrast @ fit._solution.coef[block]
                error = z * np.linalg.norm(contrast @ fit._solution.root[block], axis=1)
                given = f"{partner} = {level}" if partner else ""
                values = grid[name].astype(str) if name in labelled else grid[name]
                columns = (
                    parameter,
                    name,
                    given,
                    values.astype(object),
                    effect,
                    effect - error,
                    effect + error,
                )
                curves.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    return curves


def _typical(rows: pd.DataFrame, labelled: set[str], varied: pd.DataFrame) -> pd.DataFrame:
    """The varied columns, beside the commonest labels and the median of each other column."""
    names = sorted(labelled)
    labels = dict(zip(names, rows.value_counts(names).index[0], strict=True)) if names else {}
    held = {
        name: labels[name] if name in labels else column.median()
        for name, column in rows.items()
        if name not in varied
    }
    return varied.reset_index(drop=True).assign(**held)
