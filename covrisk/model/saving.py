"""Fitted models as versioned JSON. Loading reads numbers and text, and runs nothing from the file.

A file holds the specification, the data that the model used, what its formulas learnt and the
solution. Loading rebuilds the regressions from those, so a loaded fit is a whole one.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np

from covrisk.arrays import quiet
from covrisk.data.reading.tables import read_bytes
from covrisk.errors import CovriskError, warn
from covrisk.model.caveats import changed_since_saving
from covrisk.model.fitted import FittedModel, recorded_share
from covrisk.model.packing import Packed, pack_data, unpack_data
from covrisk.model.plugins.packing import pack_external, unpack_external
from covrisk.model.specification import Specification, inputs_for
from covrisk.regression.binding import Regression
from covrisk.regression.counts import CountEstimate, Frequency, bind_counts
from covrisk.regression.estimate import Estimate
from covrisk.regression.sizes import Severity, SizeEstimate, bind_sizes, threshold_columns
from covrisk.regression.solving.solver import Solution
from covrisk.tables.thresholds import Quantile, Thresholds

FORMAT, FORMAT_VERSION = "covrisk-model", 2
_Model = TypeVar("_Model")


def write(text: str, path: str | os.PathLike[str]) -> None:
    """Write a model file, replacing any earlier file only once the new one is whole."""
    target = Path(path)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".covrisk-") as folder:
            draft = Path(folder, "model.json")
            draft.write_text(text, encoding="ascii")
            draft.replace(target)
    except OSError as error:
        raise CovriskError(f"Cannot write {target}: {error.strerror}.") from None


def pack_fit(fit: FittedModel) -> Packed:
    """The content of a model file."""
    severity = fit.model.severity
    return {
        "frequency": {**asdict(fit.frequency.model), "poisson_limit": fit.frequency.poisson_limit}
        if isinstance(fit.frequency, CountEstimate)
        else {"external": pack_external(fit.frequency)},
        "severity": {
            "family": severity.family.name,
            "threshold": asdict(severity.threshold)
            if isinstance(severity.threshold, Quantile)
            else severity.threshold,
            **{name: getattr(severity, name) for name in ("treatment", "links", "formulas")},
        },
        "body": fit.model.body,
        "as_saved": fit.as_saved,
        "thresholds": asdict(fit.severity.thresholds),
        "fits": [
            _pack_half(half) if isinstance(half, Estimate) else None
            for half in (fit.frequency, fit.severity)
        ],
        "warnings": fit.warnings,
        "data": pack_data(fit.data, [*fit.scope.variables, *threshold_columns(severity)]),
    }


def to_json(content: Packed) -> str:
    """The text of a model file."""
    content = json.loads(_dumps(content))
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": version("covrisk")}
    return _dumps({**header, "sha256": _checksum(content), "content": content})


def _dumps(content: Packed) -> str:
    return json.dumps(
        content, allow_nan=False, separators=(",", ":"), default=lambda array: array.tolist()
    )


def _checksum(content: Packed) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _pack_half(fit: Estimate) -> Packed:
    states = {name: design.state for name, design in fit.regression.designs.items()}
    return {"states": states, "solution": asdict(fit.solution), "warnings": fit.warnings}


def _unpack_solution(regression: Regression, packed: Packed) -> Solution:
    solution = Solution(**{name: np.array(values) for name, values in packed["solution"].items()})
    with quiet():
        loglik = regression.problem.evaluate(regression.y[None], solution.coef[None]).loglik[0]
    if not np.isclose(loglik, solution.loglik, rtol=1e-8, atol=1e-6):
        raise CovriskError(
            f"Its {regression.linked.family.name} coefficients no longer give the saved "
            f"likelihood. If that family is your own, its definition has changed."
        )
    return solution


def unpack_thresholds(packed: Packed) -> Thresholds:
    """Thresholds from their fields."""
    names: Packed = {key: tuple(packed[key]) for key in ("columns", "origin_by")}
    return Thresholds(**packed | names)


def unpack_fit(content: Packed) -> FittedModel:
    """The inverse of `pack_fit`."""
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
    data = unpack_data(content["data"])
    external = unpack_external(counted["external"], data) if "external" in counted else None
    frequency = (
        Frequency(counted["formula"], counted["family"]) if external is None else external.model
    )
    model = Specification(frequency, severity, content["body"])
    thresholds = unpack_thresholds(content["thresholds"])
    inputs = inputs_for(model, data, thresholds)
    data, (counts, sizes) = inputs.data, content["fits"]
    regression = bind_sizes(
        severity, inputs.losses, data.amount, thresholds, inputs.floors, data.cells, sizes["states"]
    )
    severity_fit = SizeEstimate(
        regression,
        _unpack_solution(regression, sizes),
        inputs.losses,
        {},
        tuple(sizes["warnings"]),
        model=severity,
        amount=data.amount,
        thresholds=thresholds,
        floors=inputs.floors,
    )
    notes = tuple(content["warnings"])
    if external is not None:
        return FittedModel(model, data, external, severity_fit, inputs.above, notes)
    assert isinstance(frequency, Frequency)
    share = recorded_share(inputs, severity_fit)
    regression = bind_counts(
        frequency, data.cells, inputs.counts, data.exposure, share, counts["states"]
    )
    frequency_fit = CountEstimate(
        regression,
        _unpack_solution(regression, counts),
        data.cells,
        {},
        tuple(counts["warnings"]),
        model=frequency,
        exposure=data.exposure,
        poisson_limit=counted["poisson_limit"],
    )
    return FittedModel(
        model, data, frequency_fit, severity_fit, inputs.above, notes, content["as_saved"]
    )


def unpack_format_1(content: Packed) -> FittedModel:
    """In format 1 each loss's GPD started at its own threshold, and the body had a fixed ratio."""
    thresholds = content["thresholds"] | {"origin_by": [], "origins": None}
    fit = unpack_fit(content | {"thresholds": thresholds, "as_saved": True})
    notes = changed_since_saving(fit)
    for message in notes:
        warn(message)
    return replace(fit, warnings=(*fit.warnings, *notes))


def _check_header(saved: Packed) -> None:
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


def read(path: str | os.PathLike[str], unpack: Callable[[Packed, int], _Model]) -> _Model:
    """The model in a file, which `unpack` makes from its content and its format version."""
    try:
        saved = json.loads(read_bytes(Path(path)))
        _check_header(saved)
        return unpack(saved["content"], saved["version"])
    except CovriskError as error:
        reason = str(error)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        reason = "It is damaged, or is not a covrisk model. Restore it, or fit again."
    raise CovriskError(f"Cannot load {path}. {reason}")
