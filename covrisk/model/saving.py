"""Fitted models as versioned JSON. Loading reads numbers and text, and runs nothing from the file.

A file holds the specification, the data that the model used, what its formulas learnt and the
solution. Loading rebuilds the regressions from those, so a loaded fit is a whole one.
"""

import hashlib
import json
import os
import tempfile
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covrisk.arrays import quiet
from covrisk.data.account import Account
from covrisk.data.external import FLOOR
from covrisk.data.loss_data import LossData
from covrisk.data.reading.tables import read_bytes
from covrisk.errors import CovriskError
from covrisk.model.fit import LossFit
from covrisk.model.loss_model import LossModel
from covrisk.regression.binding import Regression
from covrisk.regression.frequency import Frequency, FrequencyFit
from covrisk.regression.result import RegressionFit
from covrisk.regression.severity import Severity, SeverityFit
from covrisk.regression.solver import Solution
from covrisk.tables.labels import label_text
from covrisk.tables.thresholds import Quantile, Thresholds

FORMAT, FORMAT_VERSION = "covrisk-model", 1
_SETTINGS = ("amount", "date", "by", "period", "exposure", "fill")


def save(fit: LossFit, path: str | os.PathLike[str]) -> None:
    """Write a fit, replacing any earlier file only once the new one is whole."""
    target, text = Path(path), to_json(fit)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".covrisk-") as folder:
            draft = Path(folder, "model.json")
            draft.write_text(text, encoding="ascii")
            draft.replace(target)
    except OSError as error:
        raise CovriskError(f"Cannot write {target}: {error.strerror}.") from None


def to_json(fit: LossFit) -> str:
    """The text of a model file."""
    if not isinstance(fit.frequency, FrequencyFit):
        raise CovriskError("A frequency fitted by another package cannot be saved. Use Frequency.")
    severity = fit.model.severity
    content = {
        "frequency": {**asdict(fit.model.frequency), "poisson_limit": fit.frequency._poisson_limit},
        "severity": {
            "family": severity.family.name,
            "threshold": asdict(severity.threshold)
            if isinstance(severity.threshold, Quantile)
            else severity.threshold,
            **{name: getattr(severity, name) for name in ("treatment", "links", "formulas")},
        },
        "body": fit.model.body,
        "thresholds": asdict(fit.severity._thresholds),
        "fits": [_pack_fit(half) for half in (fit.frequency, fit.severity)],
        "warnings": fit.warnings,
        "data": _pack_data(fit.data, [*fit.severity._variables, *severity._threshold_columns]),
    }
    content = json.loads(_dumps(content))
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": version("covrisk")}
    return _dumps({**header, "sha256": _checksum(content), "content": content})


def _dumps(content: Any) -> str:
    return json.dumps(
        content, allow_nan=False, separators=(",", ":"), default=lambda array: array.tolist()
    )


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _pack_fit(fit: RegressionFit) -> dict[str, Any]:
    states = {name: design.state for name, design in fit._regression.designs.items()}
    return {"states": states, "solution": asdict(fit._solution), "warnings": fit.warnings}


def _pack_table(table: pd.DataFrame) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, column in table.items():
        if column.dtype.kind in "iufb" and not isinstance(column.dtype, pd.CategoricalDtype):
            finite = np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
            columns[name] = {
                "values": column.tolist()
                if finite.all()
                else column.astype(object).where(finite, None).tolist()
            }
            continue
        labelled = isinstance(column.dtype, pd.CategoricalDtype)
        codes, labels = (
            (column.cat.codes.to_numpy(), column.cat.categories)
            if labelled
            else pd.factorize(column)
        )
        kept = [v if isinstance(v, str | int | float) else label_text(v) for v in labels.tolist()]
        columns[name] = {"codes": codes, "labels": kept, "categorical": labelled}
    return {"index": table.index.to_numpy(), "columns": columns}


def _unpack_table(packed: dict[str, Any]) -> pd.DataFrame:
    columns = {}
    for name, column in packed["columns"].items():
        if "values" in column:
            columns[name] = pd.Series(column["values"])
        else:
            labels = pd.Series(pd.Categorical.from_codes(column["codes"], column["labels"]))
            columns[name] = (
                labels if column["categorical"] else labels.astype(object).infer_objects()
            )
    return pd.DataFrame(columns).set_axis(packed["index"])


def _pack_data(data: LossData, used: list[str]) -> dict[str, Any]:
    """Of the losses' own columns, only those in use are kept: the rest may be confidential."""
    own = list(dict.fromkeys(name for name in (data.amount, *used) if name not in data.cells))
    external = data.external
    if external is not None:
        external = external[
            [name for name in external.columns if name in (*own, FLOOR, *data.cells.columns)]
        ]
    return {
        **{name: getattr(data, name) for name in _SETTINGS},
        "cells": _pack_table(data.cells),
        "observed": data._observed,
        "losses": _pack_table(data.losses[own]),
        "cell": data._cell,
        "external": None if external is None else _pack_table(external),
        "account": asdict(data.account),
        "warnings": data.warnings,
    }


def _unpack_data(packed: dict[str, Any]) -> LossData:
    data = object.__new__(LossData)
    data.__dict__.update({name: packed[name] for name in _SETTINGS})
    data.cells = _unpack_table(packed["cells"])
    own = _unpack_table(packed["losses"])
    data._observed, data._cell = np.array(packed["observed"], float), np.array(packed["cell"], int)
    data.losses = pd.concat([own, data.cells.take(data._cell).set_axis(own.index)], axis=1)
    data.external = packed["external"] and _unpack_table(packed["external"])
    account = packed["account"]
    left_out = {why: np.array(rows, dtype=int) for why, rows in account["left_out"].items()}
    data.account = Account(account["read"], left_out, tuple(account["notes"]))
    data.warnings = tuple(packed["warnings"])
    return data


def _unpack_solution(regression: Regression, packed: dict[str, Any]) -> Solution:
    solution = Solution(**{name: np.array(values) for name, values in packed["solution"].items()})
    with quiet():
        loglik = regression.problem.evaluate(regression.y[None], solution.coef[None]).loglik[0]
    if not np.isclose(loglik, solution.loglik, rtol=1e-8, atol=1e-6):
        raise CovriskError(
            f"Its {regression.linked.family.name} coefficients no longer give the saved "
            f"likelihood. If that family is your own, its definition has changed."
        )
    return solution


def _unpack(content: dict[str, Any]) -> LossFit:
    counted, sized = content["frequency"], content["severity"]
    threshold = (
        Quantile(**sized["threshold"])
        if isinstance(sized["threshold"], dict)
        else sized["threshold"]
    )
    severity = Severity(
        sized["family"],
        threshold=threshold,
        treatment=sized["treatment"],
        links=sized["links"],
        **sized["formulas"],
    )
    model = LossModel(Frequency(counted["formula"], counted["family"]), severity, content["body"])
    thresholds = Thresholds(
        **content["thresholds"] | {"columns": tuple(content["thresholds"]["columns"])}
    )
    inputs = model._inputs(_unpack_data(content["data"]), thresholds)
    data, (counts, sizes) = inputs.data, content["fits"]
    regression = model.frequency._bind(
        data.cells, inputs.counts, data.exposure, data._observed, counts["states"]
    )
    frequency_fit = FrequencyFit(
        regression,
        _unpack_solution(regression, counts),
        data.cells,
        {},
        tuple(counts["warnings"]),
        model=model.frequency,
        exposure=data.exposure,
        _poisson_limit=counted["poisson_limit"],
    )
    regression = severity._bind(
        inputs.losses, data.amount, thresholds, inputs.floors, data.cells, sizes["states"]
    )
    severity_fit = SeverityFit(
        regression,
        _unpack_solution(regression, sizes),
        inputs.losses,
        {},
        tuple(sizes["warnings"]),
        model=severity,
        amount=data.amount,
        _thresholds=thresholds,
        _floors=inputs.floors,
    )
    return LossFit(
        model, data, frequency_fit, severity_fit, tuple(content["warnings"]), inputs.above
    )


def _check_header(saved: Any) -> None:
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise CovriskError("It is not a covrisk model. Give the file that fit.save() wrote.")
    if saved["version"] > FORMAT_VERSION:
        raise CovriskError(
            f"It has format version {saved['version']}, from a later covrisk; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade covrisk."
        )
    if saved["version"] < 1 or saved["sha256"] != _checksum(saved["content"]):
        raise CovriskError(
            "It is damaged or was edited: its checksum is wrong. Restore it, or fit again."
        )


def load(path: str | os.PathLike[str]) -> LossFit:
    """Read a model that `LossFit.save` wrote. A family of your own must be registered first."""
    try:
        saved = json.loads(read_bytes(Path(path)))
        _check_header(saved)
        return _unpack(saved["content"])
    except CovriskError as error:
        reason = str(error)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        reason = "It is damaged, or is not a covrisk model. Restore it, or fit again."
    raise CovriskError(f"Cannot load {path}. {reason}")
