"""The TOML file: its keys, their types, and reading and writing it."""

import datetime as dt
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from covrisk import limits
from covrisk.errors import CovriskError, unknown

GENERATED = "# Written by covrisk. Edit a copy, and run it with: covrisk run FILE --out DIR\n"
_MOST_BYTES = 1_000_000

_listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Names = Annotated[list[str], _listed]
Probability = Annotated[float, Field(gt=0, lt=1)]
Replicates = Annotated[int, Field(ge=0, le=limits.REPLICATES)]
Period = int | str | dt.date


class Section(BaseModel):
    """A table of the file. A key that it does not list is an error."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self, *but: str) -> dict[str, Any]:
        """The keys that have a value, as keyword arguments."""
        return {key: value for key, value in self if value is not None and key not in but}


class File(Section):
    """A table to read, with the options of `read_table`. A bare path stands for one with none."""

    path: str
    sheet: str | int | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None


Table = Annotated[
    File, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)
]


class Data(Section):
    """The arguments of `LossData`. `decimal`, `date_order` and `encoding` serve every file."""

    losses: Table
    amount: str = "loss"
    date: str = "date"
    by: Names = []
    period: str = "year"
    covariates: Table | None = None
    exposure: str | None = None
    start: Period | None = None
    end: Period | None = None
    fill: str | None = None
    doubled: str | None = None
    external: Table | None = None
    external_threshold: float | str | None = None
    inflation: Table | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: str | None = None


class Frequency(Section):
    """The arguments of `Frequency`."""

    formula: str = "1"
    family: str = "poisson"


class Quantile(Section):
    """A threshold at a quantile."""

    quantile: Probability
    by: Names = []


class Severity(Section):
    """The arguments of `Severity`. Any other key is a parameter's formula."""

    model_config = ConfigDict(extra="allow")
    family: str = "gpd"
    threshold: float | str | Quantile | None = None
    treatment: str | None = None
    links: dict[str, str] | None = None
    body: bool = True


class Capital(Section):
    """The arguments of `capital`. `at` is a table of other rows to evaluate."""

    level: Annotated[list[Probability], _listed, Field(min_length=1)] = [0.999]
    method: str = "fft"
    ground_up: bool = False
    at: Table | None = None


class Bootstrap(Section):
    """The arguments of `bootstrap`. No replicates means no intervals."""

    replicates: Replicates = 1000
    confidence: Probability = 0.95
    scheme: str = "post-blackened"
    interval: str = "studentised"
    strata: Names | None = None
    reselect: bool = True


class Config(Section):
    """A whole run. An analysis runs if its table is there."""

    title: str = "Operational-risk capital"
    seed: Annotated[int, Field(ge=0)] = 1
    data: Data
    frequency: Frequency = Frequency()
    severity: Severity = Severity()
    capital: Capital = Capital()
    bootstrap: Bootstrap = Bootstrap()


def _sections(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [found for inner in get_args(annotation) for found in _sections(inner)]


def _explain(problem: Any) -> str:
    """One of pydantic's findings, in the file's own terms."""
    section: type[Section] | None = Config
    keys: list[str] = []
    for key in problem["loc"]:
        if section is not None and key in section.model_fields:
            keys.append(key)
            section = next(iter(_sections(section.model_fields[key].annotation)), None)
    place = ".".join(keys)
    if problem["type"] == "extra_forbidden" and section is not None:
        return str(
            unknown(
                f"key in [{place}]:" if place else "key", problem["loc"][-1], section.model_fields
            )
        )
    if problem["type"] == "missing":
        return f"The key {place} is missing. Add it."
    return f"{place} = {str(problem['input'])[:60]!r} is not valid. {problem['msg']}."


def validate(content: dict[str, Any]) -> Config:
    """A configuration from the content of a file."""
    try:
        config = Config.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the more useful to hear of.
        raise CovriskError(
            _explain(min(error.errors(), key=lambda p: p["type"] != "extra_forbidden"))
        ) from None
    from covrisk.regression.families.registry import find_family

    known = [*find_family(config.severity.family).links, *Severity.model_fields]
    for key in config.severity.model_extra or {}:
        if key not in known:
            raise unknown("key in [severity]:", key, known)
    return config


def read_config(path: Path) -> Config:
    """Read and check a TOML file."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise CovriskError(f"It is past the limit of {_MOST_BYTES:,} bytes.")
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return validate(tomllib.loads(text))
    except OSError as error:
        reason = f"{error.strerror}."
    except UnicodeError:
        reason = "It is not UTF-8 text. Save it as UTF-8."
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        reason = f"It is not valid TOML: {error}. Write a Windows path in 'single quotes'."
    except CovriskError as error:
        reason = str(error)
    raise CovriskError(f"Cannot use {path}. {reason}")


def to_toml(config: Config) -> str:
    """The text of a file that gives this configuration, with its defaults written out."""

    def tidy(value: Any) -> Any:
        if isinstance(value, dict):
            kept = {key: tidy(inner) for key, inner in value.items() if inner is not None}
            return kept["path"] if list(kept) == ["path"] else kept
        return [tidy(inner) for inner in value] if isinstance(value, list) else value

    content = {key: value for key, value in tidy(config.model_dump()).items() if value != []}
    return tomli_w.dumps(content)
